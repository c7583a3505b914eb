//! A kernel that withholds something, a wrong clock, and a boot that does the unusual.

use crate::checks::*;
use crate::fault_guest::FaultGuest;
use anyhow::Result;
use bootprefetch_qemu::{Guest, GuestKernel};

#[test]
#[ignore = "slow"]
fn without_io_uring_the_same_pages_load() -> Result<()> {
    let guest = FaultGuest::new()?;
    guest.expect_warnings(&["io_uring is not available"]);
    let boot = guest.boot("sysctl.kernel.io_uring_disabled=2", "true")?;
    assert_one_line_names(&boot, &["io_uring", "not permitted"]);
    assert_prefetched(&boot, "fadvise")?;
    guest.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn without_fanotify() -> Result<()> {
    let guest = FaultGuest::new()?;
    guest.expect_warnings(&["fanotify is not available"]);
    let boot = guest.boot("sysctl.user.max_fanotify_groups=0", "true")?;
    assert_one_line_names(&boot, &["fanotify is not available"]);
    guest.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn without_page_flags() -> Result<()> {
    let guest = FaultGuest::new()?;
    guest.expect_warnings(&["kpageflags"]);
    assert_one_line_names(&guest.boot_with_fault("hand-over", "hide-page-flags")?, &["kpageflags"]);
    // Some files then sit a replay out, by design.
    assert!(guest.assert_learns_again()?.report()?.hit_share() > 0.5);
    Ok(())
}

#[test]
#[ignore = "slow"]
fn under_lockdown() -> Result<()> {
    let guest = FaultGuest::new()?;
    let is_locked = r"grep '\[confidentiality\]' /sys/kernel/security/lockdown
        bootprefetch log --output /run/log.csv true 2>&1 | grep 'the kernel is locked down'
        if dmesg | grep 'Call Trace'; then exit 1; fi";
    assert_prefetched(&guest.boot("lockdown=confidentiality", is_locked)?, "io_uring")?;
    guest.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn a_clock_that_is_set_to_1970() -> Result<()> {
    let mut guest = FaultGuest::new()?;
    guest.machine.lose_the_time();
    // systemd moves such a clock forward, so it is turned back once more.
    let boot = guest.boot("guest.fault=root:turn-clock-back", "date +%Y")?;
    assert_eq!(boot.output, "1970", "{boot}");
    assert_prefetched(&boot, "io_uring")?;
    guest.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn a_storm_of_opens() -> Result<()> {
    let guest = FaultGuest::new()?;
    guest.boot_with_fault("gui", "storm")?;
    guest.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn a_file_system_is_unmounted_while_it_is_recorded() -> Result<()> {
    let guest = FaultGuest::new()?;
    guest.boot_with_fault("mounts", "unmount")?;
    guest.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn two_instances_at_once() -> Result<()> {
    let guest = FaultGuest::new()?;
    guest.expect_warnings(&["no recording is under way"]);
    guest.boot_with_fault("gui", "second-instance")?;
    guest.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn hibernation_and_resume() -> Result<()> {
    let guest = FaultGuest::new()?;
    let arguments = "resume=/dev/vdc guest.fault=mounts:hibernate";
    guest.machine.boot_until_off(arguments)?;
    let script =
        "dmesg | grep -q 'hibernation exit' && bootprefetch report | grep 'The last one, #2'";
    guest.boot("resume=/dev/vdc", script)?;
    guest.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn with_256_mb_a_larger_plan_and_200_000_opens_nothing_is_killed_and_little_is_read_twice()
-> Result<()> {
    let load = r#"cat /srv/large >/dev/null; cd /srv/many; perl -e 'open F, $_ % 20000 or die for 1 .. 200000'"#;
    let machine = Guest::new(GuestKernel::V6_12)
        .memory_mib(256)
        .prepare("head -c 300M /dev/zero >/srv/large; mkdir /srv/many; cd /srv/many; seq 0 19999 | xargs touch")
        .service("load", "Type=oneshot\n[Unit]\nBefore=bootprefetch-gui.service", load)
        .build()?;
    let boot = |arguments| {
        machine.boot_with(arguments, "grep -x 'oom_kill 0' /proc/vmstat").inspect(assert_healthy)
    };
    let first = boot("")?;
    machine.expect_warnings(&["to fit the memory budget", "memory is short"]);
    let second = boot("")?;
    assert_logged(&second, "to fit the memory budget");
    assert!(
        second.reads.bytes < first.reads.bytes / 10 * 12,
        "{:?}, {:?}",
        first.reads,
        second.reads
    );
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_link_that_a_user_planted_in_tmp_is_not_written_through() -> Result<()> {
    let script = "echo 1 >/proc/sys/fs/protected_symlinks; echo kept >/srv/precious
        setpriv --reuid 1000 ln -s /srv/precious /tmp/output
        bootprefetch export /tmp/output 2>/dev/null && exit 1
        bootprefetch report --html /tmp/output 2>/dev/null && exit 1
        cat /srv/precious";
    assert_eq!(FaultGuest::new()?.boot("", script)?.output, "kept");
    Ok(())
}
