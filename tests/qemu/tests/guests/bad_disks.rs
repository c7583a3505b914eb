//! A disk that is full, read-only, unreadable or silent, or that loses its power.

use crate::checks::*;
use crate::fault_guest::{FaultGuest, PLANNED};
use anyhow::Result;
use slowdisk::{DiskModel, Image, SlowDisk};

const PLAN: &str = "/var/lib/bootprefetch/boot.plan";

#[test]
#[ignore = "slow"]
fn a_full_disk() -> Result<()> {
    let guest = FaultGuest::new()?;
    // journald would make room by removing its own files.
    guest
        .machine
        .chroot("rm -r /var/log/journal; fallocate -l 2G /filler || cat /dev/zero >/rest || :")?;
    let plan = guest.machine.read(PLAN)?;
    guest.expect_warnings(&["No space left on device"]);
    assert_logged(&guest.boot("", "true")?, "No space left on device");
    assert!(guest.machine.read(PLAN)? == plan);
    guest.machine.chroot("rm /filler")?;
    guest.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn a_read_only_root() -> Result<()> {
    let guest = FaultGuest::new()?;
    let layout = include_str!("../../guest/layouts/read-only.sh");
    guest.machine.chroot(&format!("cp /etc/fstab /etc/fstab.usual\n{layout}\nprepare"))?;
    guest.expect_warnings(&["Read-only file system"]);
    let boot = guest.boot("", "findmnt --options ro /")?;
    assert_logged(&boot, "Read-only file system");
    assert_prefetched(&boot, "io_uring")?;
    guest.machine.chroot("mv /etc/fstab.usual /etc/fstab")?;
    guest.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn read_errors_in_a_planned_file_and_then_in_the_state() -> Result<()> {
    let mut guest = FaultGuest::new()?;
    guest.machine.fail_reads_of(&[PLANNED])?;
    let boot = guest.boot("", &format!("dmesg | grep -q 'error, dev ' && ! cat {PLANNED}"))?;
    assert_prefetched(&boot, "io_uring")?;

    guest.machine.fail_reads_of(&[PLAN, "/var/lib/bootprefetch/boot.traces"])?;
    guest.expect_warnings(&["unreadable: Input/output error"]);
    assert_logged(&guest.boot("", "true")?, "boot.plan: unreadable: Input/output error");
    guest.machine.fail_reads_of(&[])?;
    guest.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn a_disk_that_stalls_is_not_waited_for() -> Result<()> {
    let guest = FaultGuest::new()?;
    guest.boot_with_fault("root", "plan-a-second-disk")?;
    // The disk answers again only once the last phase has begun.
    guest.expect_warnings(&["a disk does not answer"]);
    assert_logged(&guest.boot_with_fault("root", "stall")?, "a disk does not answer");
    guest.assert_recovers()
}

/// Logs the writes of one real boot, and boots what a cut in a write of state would have left.
fn power_cuts(seed: u64, cuts: usize) -> Result<()> {
    slowdisk::private_mounts()?;
    let mut guest = FaultGuest::new()?;
    let disk = SlowDisk::attach(Image::overlay(&guest.machine.disk())?, DiskModel::None)?;
    disk.log_writes();
    guest.machine.boot_from(disk.device());
    guest.boot("", "true")?;
    let (log, mut random) = (disk.take_writes().unwrap(), kit::random(seed));
    let writes = log.replacements_of(b"BOOTPREF");
    assert!(writes.len() >= 3, "the traces, the history and the plan should be among {writes:?}");
    for write in writes.into_iter().cycle().skip(2).take(cuts) {
        let disk = SlowDisk::attach(log.cut_within(write, &mut random)?, DiskModel::None)?;
        guest.machine.boot_from(disk.device());
        let boot = guest.assert_learns_again()?;
        assert!(boot.console.contains("recover"), "the file system was clean\n{boot}");
        assert!(!boot.log.contains("damaged"), "{boot}");
        assert_prefetched(&boot, "io_uring")?;
    }
    Ok(())
}

#[test]
fn a_power_cut_in_a_write_of_state_loses_no_plan() -> Result<()> {
    power_cuts(0, 1)
}

#[test]
#[ignore = "slow"]
fn fifty_power_cuts_lose_no_plan() -> Result<()> {
    power_cuts(1, 50)
}
