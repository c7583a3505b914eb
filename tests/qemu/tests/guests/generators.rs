//! The other ways in which a boot reaches the root file system.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Boot, Guest, GuestGenerator, GuestKernel};

fn learns_with_dracut(generator: GuestGenerator) -> Result<Boot> {
    let guest = checking_the_hand_over(Guest::new(GuestKernel::V6_12).generator(generator));
    // A disk this slow makes the second boot an exact one, which the units must allow.
    let second = assert_learns(guest.setting("device = 'network'"), SHOW)?;
    assert!(second.report()?.is_exact(), "{second}");
    assert_eq!(ShownPlan::parse(&second.output)?.phase_of(OPENED_BEFORE_ANY_UNIT), Some("root"));
    Ok(second)
}

#[test]
fn dracut_with_systemd() -> Result<()> {
    let boot = learns_with_dracut(GuestGenerator::DracutWithSystemd)?;
    assert!(boot.log.contains("bootprefetch-initrd.service"), "{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn dracut_without_systemd() -> Result<()> {
    let boot = learns_with_dracut(GuestGenerator::DracutWithoutSystemd)?;
    assert!(!boot.log.contains("bootprefetch-initrd.service"), "{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn no_initramfs() -> Result<()> {
    let guest = Guest::new(GuestKernel::V6_1).generator(GuestGenerator::NoInitramfs);
    let second = assert_learns(guest, "true")?;
    assert!(second.console.contains("VFS: Mounted root"), "the kernel should mount the root");
    Ok(())
}
