//! A disk that is full, read-only, unreadable or silent, or that loses its power.

use crate::checks::*;
use crate::ordeal::{Ordeal, PLANNED};
use anyhow::Result;
use slowdisk::{Image, Model, SlowDisk};

const PLAN: &str = "/var/lib/bootprefetch/boot.plan";

#[test]
#[ignore = "slow"]
fn a_full_disk() -> Result<()> {
    let ordeal = Ordeal::new()?;
    // journald would make room by removing its own files.
    ordeal
        .machine
        .chroot("rm -r /var/log/journal; fallocate -l 2G /filler || cat /dev/zero >/rest || :")?;
    let plan = ordeal.machine.read(PLAN)?;
    ordeal.expect_warnings(&["No space left on device"]);
    assert_logged(&ordeal.boot("", "true")?, "No space left on device");
    assert!(ordeal.machine.read(PLAN)? == plan);
    ordeal.machine.chroot("rm /filler")?;
    ordeal.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn a_read_only_root() -> Result<()> {
    let ordeal = Ordeal::new()?;
    let layout = include_str!("../../guest/layouts/read-only.sh");
    ordeal.machine.chroot(&format!("cp /etc/fstab /etc/fstab.usual\n{layout}\nprepare"))?;
    ordeal.expect_warnings(&["Read-only file system"]);
    let boot = ordeal.boot("", "findmnt --options ro /")?;
    assert_logged(&boot, "Read-only file system");
    assert_prefetched(&boot, "io_uring")?;
    ordeal.machine.chroot("mv /etc/fstab.usual /etc/fstab")?;
    ordeal.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn read_errors_in_a_planned_file_and_then_in_the_state() -> Result<()> {
    let mut ordeal = Ordeal::new()?;
    ordeal.machine.fail_reads_of(&[PLANNED])?;
    let boot = ordeal.boot("", &format!("dmesg | grep -q 'I/O error' && ! cat {PLANNED}"))?;
    assert_prefetched(&boot, "io_uring")?;

    ordeal.machine.fail_reads_of(&[PLAN, "/var/lib/bootprefetch/boot.traces"])?;
    ordeal.expect_warnings(&["unreadable: Input/output error"]);
    assert_logged(&ordeal.boot("", "true")?, "boot.plan: unreadable: Input/output error");
    ordeal.machine.fail_reads_of(&[])?;
    ordeal.assert_recovers()
}

#[test]
fn a_disk_that_stalls_is_not_waited_for() -> Result<()> {
    let ordeal = Ordeal::new()?;
    ordeal.meet("root", "plan-a-second-disk")?;
    // The disk answers again only once the last phase has begun.
    ordeal.expect_warnings(&["a disk does not answer"]);
    assert_logged(&ordeal.meet("root", "stall")?, "a disk does not answer");
    ordeal.assert_recovers()
}

/// Logs the writes of one real boot, and boots what a cut in a write of state would have left.
fn power_cuts(seed: u64, cuts: usize) -> Result<()> {
    slowdisk::private_mounts()?;
    let mut ordeal = Ordeal::new()?;
    let disk = SlowDisk::attach(Image::overlay(&ordeal.machine.disk())?, Model::None)?;
    disk.log_writes();
    ordeal.machine.boot_from(disk.device());
    ordeal.boot("", "true")?;
    let (log, mut random) = (disk.take_writes().unwrap(), kit::random(seed));
    let writes = log.replacements_of(b"BOOTPREF");
    assert!(writes.len() >= 3, "the traces, the history and the plan should be among {writes:?}");
    for write in writes.into_iter().cycle().skip(2).take(cuts) {
        let disk = SlowDisk::attach(log.cut_within(write, &mut random)?, Model::None)?;
        ordeal.machine.boot_from(disk.device());
        let boot = ordeal.assert_learns_again()?;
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
