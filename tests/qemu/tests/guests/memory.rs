//! Replay pauses while memory is being reclaimed, and at no other time. The report tells of reclaim.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Guest, GuestKernel, Throttle};

/// 200 MiB. Unused directories keep the others' blocks apart, so that each is a request of its own
/// and parallel look-ups meet on blocks that are still being read.
const MAKE_FILES: &str = "for dir in $(seq 100); do
        mkdir /srv/$dir $(seq -f /srv/.unused-$dir-%g 40)
        head -c 2M /dev/zero | split -b 256K - /srv/$dir/
    done";

/// Replays twice in a cgroup that a tmpfs file fills meanwhile. Only the first time is it emptied.
const REPLAY_UNDER_PRESSURE: &str = r#"
    group=/sys/fs/cgroup/tight
    mkdir $group $group/replay $group/hog /run/hog
    echo +memory >$group/cgroup.subtree_control
    echo 512M >$group/memory.max
    mount -t tmpfs -o size=600M none /run/hog
    inside() { sh -c 'echo $$ >"$0/cgroup.procs"; exec "$@"' "$group/$@"; }
    requests() { awk '{print $1}' /sys/block/vda/stat; }
    start_and_squeeze() {
        echo 3 >/proc/sys/vm/drop_caches
        cat /usr/bin/bootprefetch /usr/bin/fallocate /usr/bin/sleep >/dev/null
        inside replay bootprefetch replay &
        until [ "$(cat $group/replay/memory.current)" -gt 20000000 ]; do kill -0 $!; sleep 0.1; done
        echo 1 >$group/replay/cgroup.freeze
        inside hog fallocate -l 490M /run/hog/file
        echo 0 >$group/replay/cgroup.freeze
    }
    start_and_squeeze
    until before=$(requests) && sleep 2 && [ "$(requests)" = "$before" ]; do :; done
    pidof bootprefetch >/dev/null && echo paused
    rm /run/hog/file
    wait $!
    echo ---
    echo 'wait_limit_seconds = 2' >>/etc/bootprefetch/config.toml
    start_and_squeeze
    wait $!"#;

/// The number of MiB that follows `words`.
fn mib_after(text: &str, words: &str) -> f64 {
    let figure = text.split_once(words).and_then(|(_, rest)| rest.split_once(" MiB"));
    figure.and_then(|(figure, _)| figure.parse().ok()).unwrap_or_else(|| panic!("{words}: {text}"))
}

#[test]
#[ignore = "slow"]
fn a_large_plan_loads_whole_from_a_slow_disk_and_only_real_reclaim_pauses_it() -> Result<()> {
    // On a disk that seeks, all of the first phase's look-ups follow right on its metadata.
    let options =
        "Type=oneshot\n[Unit]\nDefaultDependencies=no\nBefore=bootprefetch-mounts.service";
    let mut machine = Guest::new(GuestKernel::V6_12)
        .memory_mib(1280)
        .setting("device = 'hdd'")
        .prepare(MAKE_FILES)
        .service("load", options, "cat /srv/*/* >/dev/null")
        .build()?;
    assert_healthy(&machine.boot("true")?);

    machine.throttle(Throttle { requests_per_second: 100, megabytes_per_second: 30 });
    let boot = machine.boot(REPLAY_UNDER_PRESSURE)?;
    assert_healthy(&boot);
    assert_prefetched(&boot, "io_uring")?;
    assert!(boot.report()?.prefetched_bytes > 200 << 20, "{boot}");

    let (relieved, starved) = boot.output.split_once("---").unwrap();
    assert!(relieved.starts_with("paused") && !relieved.contains("left out"), "{boot}");
    let whole = mib_after(relieved, "loaded ");
    let (loaded, left_out) = (mib_after(starved, "loaded "), mib_after(starved, "left out "));
    assert!(whole > 200.0 && left_out > 100.0, "{boot}");
    assert!((loaded + left_out - whole).abs() < whole / 20.0, "{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_run_during_which_memory_was_reclaimed_has_a_note() -> Result<()> {
    let script = "group=/sys/fs/cgroup/tight; mkdir $group; echo 64M >$group/memory.max
        bootprefetch run --name job -- sh -c \"echo 0 >$group/cgroup.procs; cksum /srv/large\"
        bootprefetch report --name job";
    let guest = Guest::new(GuestKernel::V6_12).prepare("head -c 160M /dev/zero >/srv/large");
    let boot = guest.build()?.boot(script)?;
    assert_healthy(&boot);
    assert!(boot.output.contains("the kernel reclaimed"), "{boot}");
    Ok(())
}
