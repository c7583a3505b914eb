# shellcheck shell=sh
# Runs in a copy of an image under QEMU, once the unit "$1" has started or failed. It waits for the
# rest of the boot, ends the recording, and leaves what was learned in the directory "$3".
unit=$1 properties=$2 results=$3 state=/var/lib/bootprefetch

# cloud-init's last stage comes after every target.
timeout 600 systemctl is-system-running --wait
status=$(systemctl show --property "$properties" -- "$unit")

busy_ticks() {
    read -r _ user nice system _ </proc/stat
    echo $((user + nice + system))
}

# A service is up for systemd long before it has loaded all that it needs. With a plan it may do so
# without one read, so it is the processor that shows when it has come to rest.
rounds=20
while [ $((rounds -= 1)) -ge 0 ]; do
    before=$(busy_ticks)
    sleep 3
    [ $(($(busy_ticks) - before)) -gt 60 ] || break
done

for path in / $state; do
    [ -w "$path" ] || mount -o remount,rw "$(stat --format %m "$path")"
done
/usr/libexec/bootprefetch/bootprefetch finish
mkdir "$results"
cp $state/boot.plan $state/boot.history $state/machine "$results"
echo "$status" >"$results/unit"
sync
# This unmounts the file systems without stopping each service. QEMU exits instead of restarting.
systemctl reboot --force
