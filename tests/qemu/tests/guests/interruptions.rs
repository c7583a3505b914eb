//! Our process is killed or stopped at each point of a boot.

use crate::checks::*;
use crate::fault_guest::FaultGuest;
use anyhow::Result;

fn killed(point: &str) -> Result<()> {
    let guest = FaultGuest::new()?;
    guest.expect_warnings(&["no recording is under way", "a recording has already run"]);
    assert_logged(&guest.boot_with_fault(point, "KILL")?, "no recording is under way");
    guest.assert_recovers()
}

/// The boot still has its own report, so the recording went on to its end.
fn outlived(point: &str, action: &str) -> Result<()> {
    let guest = FaultGuest::new()?;
    assert_prefetched(&guest.boot_with_fault(point, action)?, "io_uring")?;
    guest.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn killed_in_the_initramfs() -> Result<()> {
    killed("initramfs")
}

#[test]
#[ignore = "slow"]
fn killed_in_each_phase() -> Result<()> {
    ["root", "mounts", "gui"].into_iter().try_for_each(killed)
}

#[test]
#[ignore = "slow"]
fn stopped_in_the_initramfs() -> Result<()> {
    outlived("initramfs", "STOP")
}

#[test]
#[ignore = "slow"]
fn stopped_in_each_phase() -> Result<()> {
    ["root", "mounts", "gui"].into_iter().try_for_each(|point| outlived(point, "STOP"))
}

#[test]
#[ignore = "slow"]
fn the_new_process_is_killed_in_the_hand_over() -> Result<()> {
    let guest = FaultGuest::new()?;
    guest.expect_warnings(&["no hand-over, so this process carries on"]);
    assert_prefetched(&guest.boot_with_fault("hand-over", "KILL-new")?, "io_uring")?;
    guest.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn the_old_process_is_killed_in_the_hand_over() -> Result<()> {
    let guest = FaultGuest::new()?;
    guest.expect_warnings(&["no hand-over", "no recording is under way"]);
    assert_logged(&guest.boot_with_fault("hand-over", "KILL-old")?, "no hand-over");
    guest.assert_recovers()
}

#[test]
#[ignore = "slow"]
fn either_process_is_stopped_in_the_hand_over() -> Result<()> {
    ["STOP-old", "STOP-new"].into_iter().try_for_each(|action| outlived("hand-over", action))
}
