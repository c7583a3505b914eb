//! File systems and disk layouts.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Guest, GuestKernel, Layout};

/// The second boot is prefetched, with a file under `/home` and one under `/var`, and `mount`
/// has the file system that the layout promises.
fn learns_on(guest: Guest, mount: &str, file_system: &str) -> Result<()> {
    let files = ["/home/notes", "/var/lib/table"];
    let guest = files.iter().fold(guest, |guest, path| reading(guest, path, ""));
    let script = format!("findmnt --types {file_system} --mountpoint {mount} >/dev/null; {SHOW}");
    let second = assert_learns(checking_the_hand_over(guest), &script)?;
    let plan = ShownPlan::parse(&second.output)?;
    assert_eq!(plan.phase_of(OPENED_BEFORE_ANY_UNIT), Some("root"), "{second}");
    let is_in_a_layer =
        |path: &str| path.starts_with("/run/lower") || path.starts_with("/run/upper");
    assert!(!plan.paths().any(is_in_a_layer), "{second}");
    for path in files {
        assert!(plan.has(path), "{path} is not in the plan\n{second}");
    }
    Ok(())
}

#[test]
#[ignore = "slow"]
fn btrfs_subvolumes() -> Result<()> {
    learns_on(Guest::new(GuestKernel::V6_1).layout(Layout::Btrfs), "/home", "btrfs")
}

#[test]
#[ignore = "slow"]
fn luks_on_lvm_with_a_separate_var() -> Result<()> {
    learns_on(Guest::new(GuestKernel::V6_12).layout(Layout::LuksOnLvm), "/var", "ext4")
}

#[test]
#[ignore = "slow"]
fn xfs() -> Result<()> {
    learns_on(Guest::new(GuestKernel::V6_1).layout(Layout::Xfs), "/", "xfs")
}

#[test]
#[ignore = "slow"]
fn f2fs() -> Result<()> {
    learns_on(Guest::new(GuestKernel::V6_12Generic).layout(Layout::F2fs), "/", "f2fs")
}

#[test]
#[ignore = "slow"]
fn separate_usr() -> Result<()> {
    learns_on(Guest::new(GuestKernel::V6_12).layout(Layout::SeparateUsr), "/usr", "ext4")
}

#[test]
#[ignore = "slow"]
fn squashfs_under_an_overlay() -> Result<()> {
    learns_on(Guest::new(GuestKernel::V6_12).layout(Layout::SquashfsOverlay), "/", "overlay")
}

#[test]
#[ignore = "slow"]
fn a_read_only_clone_replays_a_frozen_plan_on_its_first_boot() -> Result<()> {
    let identity = "stat -c %i /usr/lib/systemd/systemd";
    let original = Guest::new(GuestKernel::V6_1).build()?;
    let learned =
        original.boot(&format!("bootprefetch export /exported >/dev/null; {identity}"))?;

    let clone = Guest::new(GuestKernel::V6_1)
        .layout(Layout::ReadOnly)
        .setting("frozen = true")
        .file("/exported", original.read("/exported")?)
        .prepare("bootprefetch import /exported")
        .build()?;
    let first = clone.boot(&format!("findmnt --options ro / >/dev/null; {identity}"))?;
    assert_ne!(first.output, learned.output, "the clone should have other inode numbers");
    assert_healthy(&first);
    assert_prefetched(&first, "io_uring")
}
