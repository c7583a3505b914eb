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

/// From here on, a generator would build an initramfs that finds no disk.
const FOR_OTHER_HARDWARE: &str = "mkdir -p /etc/initramfs-tools /etc/dracut.conf.d
    : >/etc/initramfs-tools/modules
    echo no_kernel=yes >/etc/dracut.conf.d/zz.conf
    echo 'MODULES=()' >>/etc/mkinitcpio.conf";

/// `rebuild` gives the image an initramfs that has never held bootprefetch.
fn boots_when_repacked(guest: Guest, rebuild: &str) -> Result<()> {
    let guest = guest.prepare(&format!(
        "cp /usr/bin/bootprefetch /srv/binary; /srv/binary uninstall --no-rebuild
        image=$(echo /boot/initrd.img-*); {rebuild}\n{FOR_OTHER_HARDWARE}\n/srv/binary install"
    ));
    let machine = guest.build()?;
    let boot = machine.boot(SHOW)?;
    assert_healthy(&boot);
    assert_eq!(ShownPlan::parse(&boot.output)?.phase_of(OPENED_BEFORE_ANY_UNIT), Some("root"));

    // As with a signed one, the initramfs keeps its copy. That copy must not start.
    machine.chroot("bootprefetch uninstall --no-rebuild")?;
    let boot = machine.boot("pidof bootprefetch || ls -d /run/bootprefetch* 2>/dev/null || :")?;
    assert_healthy(&boot);
    assert_eq!(boot.output, "", "{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_repacked_image_of_initramfs_tools_boots() -> Result<()> {
    boots_when_repacked(Guest::new(GuestKernel::V6_1), "update-initramfs -u")
}

#[test]
#[ignore = "slow"]
fn a_repacked_image_of_dracut_with_systemd_boots() -> Result<()> {
    let guest = Guest::new(GuestKernel::V6_12).generator(GuestGenerator::DracutWithSystemd);
    boots_when_repacked(guest, "dracut -qf $image ${image#*.img-}")
}

#[test]
#[ignore = "slow"]
fn a_repacked_image_of_dracut_without_systemd_boots() -> Result<()> {
    let guest = Guest::new(GuestKernel::V6_12).generator(GuestGenerator::DracutWithoutSystemd);
    boots_when_repacked(guest, "dracut -qf $image ${image#*.img-}")
}

#[test]
#[ignore = "slow"]
fn a_repacked_image_of_mkinitcpio_boots() -> Result<()> {
    let guest = Guest::new(GuestKernel::Debian13).generator(GuestGenerator::MkinitcpioWithBusybox);
    boots_when_repacked(guest, "mkinitcpio -P")
}
