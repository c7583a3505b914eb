//! Other processors, and other releases of the kernel, systemd and the generators.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Boot, Guest, GuestGenerator, GuestKernel, Layout, Throttle};

const CARD: Throttle = Throttle { requests_per_second: 1500, megabytes_per_second: 20 };

/// The second boot is prefetched, and `doctor` finds no fault in it. `script` runs after that.
fn learns(guest: Guest, script: &str) -> Result<Boot> {
    let versions = "echo $(uname -mr), $(getconf PAGESIZE), $(systemctl --version | head -n 1)";
    let second = assert_learns(guest, &format!("{versions}; bootprefetch doctor; {script}"))?;
    println!("{:.1500}", second.output);
    Ok(second)
}

fn learns_from_the_initramfs_on(guest: Guest, script: &str) -> Result<Boot> {
    let early = "bootprefetch show --phase root | grep -q /systemd-fstab-generator";
    let second = learns(checking_the_hand_over(guest), &format!("{early}; {script}"))?;
    assert!(second.output.contains("holds the installed binary"), "{second}");
    Ok(second)
}

#[test]
fn debian_11() -> Result<()> {
    // A unit's command is killed by its filter, as all once were here, and the unit still succeeds.
    let crash = r#"mkdir -p /run/systemd/system/bootprefetch-gui.service.d
        printf '[Service]\nSystemCallFilter=~arch_prctl\nSystemCallErrorNumber=EPERM\nStandardError=null\n' \
            >/run/systemd/system/bootprefetch-gui.service.d/zz.conf
        systemctl daemon-reload
        systemctl restart bootprefetch-gui
        echo "end_unit = 'misspelt.service'" >>/etc/bootprefetch/config.toml
        ! bootprefetch doctor"#;
    let boot = learns_from_the_initramfs_on(Guest::new(GuestKernel::Debian11), crash)?;
    for finding in ["bootprefetch-gui.service did not do its job", "misspelt.service", "2 faults"] {
        assert!(boot.output.contains(finding), "{boot}");
    }
    Ok(())
}

#[test]
#[ignore = "slow"]
fn debian_13_without_pressure_information() -> Result<()> {
    let guest = Guest::new(GuestKernel::Debian13).arguments("psi=0");
    let boot = learns_from_the_initramfs_on(guest, "true")?;
    assert!(boot.output.contains("psi=1"), "{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn debian_unstable_with_dracut() -> Result<()> {
    let guest = Guest::new(GuestKernel::Unstable).generator(GuestGenerator::DracutWithSystemd);
    learns_from_the_initramfs_on(guest, "true").map(drop)
}

#[test]
#[ignore = "slow"]
fn arm64_with_an_initramfs() -> Result<()> {
    learns_from_the_initramfs_on(Guest::new(GuestKernel::Arm64).throttle(CARD), "true").map(drop)
}

#[test]
fn arm64_with_no_initramfs() -> Result<()> {
    let guest = Guest::new(GuestKernel::Arm64).generator(GuestGenerator::NoInitramfs);
    let boot = learns(guest.throttle(CARD), "true")?;
    assert!(boot.console.contains("VFS: Mounted root"), "the kernel should mount the root");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn arm64_with_16_kib_pages_learns_and_reorders() -> Result<()> {
    // Few of these files end with a page, and their blocks lie in turn.
    let reorder = r#"disk=/dev/disk/by-id/virtio-spare
        ours() { bootprefetch --root /mnt --runtime-dir /run/spare "$@"; }
        mkfs.ext4 -q -b 4096 $disk 256M
        mount $disk /mnt
        for size in $(seq 40); do
            head -c $((size * 4096)) /dev/urandom >/mnt/used$size
            head -c 256K /dev/zero >/mnt/idle$size
        done
        sums=$(cksum /mnt/used*)
        umount /mnt; mount $disk /mnt
        ours run -- cat /mnt/used* >/dev/null
        ours reorder --force --json
        umount /mnt; e2fsck -fn $disk >/dev/null 2>&1; mount $disk /mnt
        test "$sums" = "$(cksum /mnt/used*)"
        umount /mnt"#;
    let guest = Guest::new(GuestKernel::Arm64With16KPages).throttle(CARD).spare_disk();
    let boot = learns_from_the_initramfs_on(guest, reorder)?;
    assert!(boot.output.contains(", 16384,"), "{boot}");
    let said: serde_json::Value = serde_json::from_str(boot.output.lines().last().unwrap())?;
    let moved = &said["file_systems"][0];
    assert_eq!([&moved["moved_bytes"], &moved["jumps_after"]], [820 * 4096, 0], "{boot}");
    Ok(())
}

/// Debian's kernel needs an initramfs for its disk, so this one only lacks our hook.
#[test]
#[ignore = "slow"]
fn arm64_with_16_kib_pages_and_no_hook() -> Result<()> {
    let guest = Guest::new(GuestKernel::Arm64With16KPages).arguments("rd.bootprefetch.enable=0");
    let machine = guest.throttle(CARD).build()?;
    let boot = || machine.expect_warnings(&["switched off"]).boot("true").inspect(assert_healthy);
    boot()?;
    assert_prefetched(&boot()?, "io_uring")
}

#[test]
#[ignore = "slow"]
fn armv7() -> Result<()> {
    learns_from_the_initramfs_on(Guest::new(GuestKernel::Armv7).throttle(CARD), "true").map(drop)
}

fn learns_with_mkinitcpio(generator: GuestGenerator) -> Result<Boot> {
    learns_from_the_initramfs_on(Guest::new(GuestKernel::Debian13).generator(generator), "true")
}

#[test]
#[ignore = "needs mkinitcpio on PATH"]
fn mkinitcpio_with_busybox() -> Result<()> {
    let boot = learns_with_mkinitcpio(GuestGenerator::MkinitcpioWithBusybox)?;
    assert!(boot.console.contains("running late hook [bootprefetch]"), "{boot}");
    Ok(())
}

#[test]
#[ignore = "needs mkinitcpio on PATH"]
fn mkinitcpio_with_systemd() -> Result<()> {
    let boot = learns_with_mkinitcpio(GuestGenerator::MkinitcpioWithSystemd)?;
    assert!(boot.log.contains("bootprefetch-initrd.service"), "{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn selinux_enforcing() -> Result<()> {
    let guest = Guest::new(GuestKernel::Debian13).layout(Layout::Selinux);
    let script = "getenforce; dmesg | grep -o 'avc: .*' || true";
    let boot = learns_from_the_initramfs_on(guest, script)?;
    // Ours run as these: from the initramfs, and as a service that the policy does not know.
    let is_ours = |line: &&str| {
        ["kernel_t", "initrc_t"]
            .iter()
            .any(|domain| line.contains(&format!("scontext=system_u:system_r:{domain}")))
    };
    let denials: Vec<_> = boot.output.lines().filter(is_ours).collect();
    assert!(boot.output.contains("Enforcing") && denials.is_empty(), "{denials:#?}\n{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn an_ostree_deployment_on_composefs_across_an_upgrade() -> Result<()> {
    let guest = Guest::new(GuestKernel::Unstable).generator(GuestGenerator::DracutWithSystemd);
    // This stands in for the package, without which a read-only /usr is refused.
    let guest = guest.file("/usr/lib/bootprefetch/packaged", "");
    let machine = checking_the_hand_over(guest).layout(Layout::Ostree).build()?;
    let old = String::from_utf8(machine.read("/arguments")?)?;
    assert_healthy(&machine.boot_with(old.trim(), "true")?);
    let upgrade = "ostree admin deploy --os debian new >/dev/null 2>&1
        grep -ho 'ostree=[^ ]*/0' /boot/loader/entries/*.conf";
    let second = machine.boot_with(old.trim(), upgrade)?;
    let state = "findmnt -no FSTYPE,SOURCE /; ostree admin status | grep -A 2 '^\\*'
        bootprefetch doctor; bootprefetch report";
    let upgraded = machine.boot_with(&second.output, state)?;
    println!("{}", upgraded.output);
    for boot in [&second, &upgraded] {
        assert_healthy(boot);
        assert_prefetched(boot, "io_uring")?;
    }
    for part in
        ["overlay composefs", "refspec: new", "Disk    vda (/ ", "holds the installed binary"]
    {
        assert!(upgraded.output.contains(part), "no {part:?}\n{upgraded}");
    }
    Ok(())
}
