# shellcheck shell=sh
# Functions for the guest of tests/guests/release.rs, which has the binaries /srv/old and /srv/new.
state=/var/lib/bootprefetch

# Launches the application cold, and lets the service save what it has learned.
launch() {
    timeout 30 sh -c 'until journalctl -b -qu bootprefetch-apps | grep -q watching; do sleep 1; done'
    sleep 3 # Until then, this script would be taken for the wrapper of what it starts.
    app >/dev/null
    sleep 4
    systemctl stop bootprefetch-apps
}

run_job() {
    bootprefetch run --name job -- cat "$1" >/dev/null
}

# Has the installed binary write state of every kind.
write_every_kind() {
    launch
    run_job /srv/job-old
    bootprefetch export /srv/exported >/dev/null
    bootprefetch reorder --force >/dev/null
    bootprefetch log --output /srv/log.csv -- cat /srv/job-new >/dev/null
    for file in $state/boot $state/run/job "$state"/apps/app-*.plan; do
        ls "${file%.plan}.plan" "${file%.plan}.traces" "${file%.plan}.history" >/dev/null
    done
    ls $state/machine $state/regions $state/apps.catalogue $state/apps.opens >/dev/null
    # Each of these is the only plan of its tree.
    install -D /etc/bootprefetch/early.plan /srv/early/etc/bootprefetch/early.plan
    install -D /srv/exported /srv/vendor/usr/lib/bootprefetch/boot.plan
}

# Prints a line of "BINARY|COMMAND|JSON" for each view of that state.
print_json() {
    for command in show report 'show --name job' 'report --name job' 'show --app app' \
        'report --app app' 'apps list' 'show --root /srv/early' 'show --root /srv/vendor' \
        'reorder --dry-run' 'simulate /srv/log.csv'; do
        for binary in old new; do
            # shellcheck disable=SC2086 # A list of words.
            /srv/$binary $command --json >/run/json
            echo "$binary|$command|$(tr -d '\n' </run/json)"
        done
    done
}

# Fails unless all of the file is in memory.
is_loaded() {
    test "$(fincore --bytes --noheadings --raw --output RES "$1")" = "$(stat -c %s "$1")"
}
