//! The initramfs of an image keeps all that it had, whatever the builder's hardware is.

use crate::debian::{debian, with_dracut};
use crate::system::{BINARY, System, assert_contains};
use std::fs;
use std::process::Command;

/// Gives a system a tiny initramfs, and a generator that must not be run.
pub fn add_initramfs(system: &System, compress: &str) {
    for program in ["/usr/sbin/update-initramfs", "/usr/sbin/mkinitramfs"] {
        system.script(program, "#!/bin/sh\nexit 1\n");
    }
    system.copy_in("/bin/busybox", "/usr/bin/busybox");
    let lister = "#!/bin/sh\n{ busybox gzip -d <$1 || cat $1; } | busybox cpio -t\n";
    system.script("/usr/bin/lsinitramfs", lister);
    system.write("/tmp/initramfs/scripts/init-bottom/ORDER", "/scripts/init-bottom/udev\n");
    system.write("/boot/initrd.img-1", "");
    let mut sh = Command::new("sh");
    sh.args(["-ec", &format!("find . | cpio -o -H newc | {compress} >../../boot/initrd.img-1")]);
    kit::run(sh.current_dir(system.path("/tmp/initramfs"))).unwrap();
}

/// Every entry but ours and the list of hooks, with its mode, owner and digest.
fn contents(system: &System, unpack: &str) -> String {
    system.shell(&format!(
        "rm -rf /tmp/image; mkdir /tmp/image; cd /tmp/image; {unpack}
        {{ find . ! -type d -printf '%p %m %U %l\\n'; find . -type f -exec md5sum {{}} +; }} |
            grep -v -e bootprefetch -e /ORDER | sort"
    ))
}

#[test]
fn an_image_with_modules_dep_keeps_its_drivers_its_microcode_and_its_copies() {
    let system = debian();
    system.write("/etc/initramfs-tools/modules", "nvme-tcp\nata_piix\nxfs\n");
    system.shell(
        "rm -r /boot/*-6.12* /lib/modules/6.12*; update-initramfs -u; image=$(echo /boot/initrd.img-*)
        cd /tmp; mkdir -p kernel/x86; echo microcode >kernel/x86/code
        find kernel | cpio -o -H newc | cat - $image >both; mv both $image
        mkdir /boot/firmware; cp $image /boot/firmware/initramfs8",
    );
    // Those drivers stand for the ones that `dep` found on the machine that the image is for.
    system.write("/etc/initramfs-tools/modules", "");
    system.write("/etc/initramfs-tools/conf.d/guest", "MODULES=dep\n");
    let unpack = "unmkinitramfs /boot/firmware/initramfs8 .; cmp /boot/initrd.img-* /boot/firmware/initramfs8";
    let before = contents(&system, unpack);
    assert!(
        before.contains("/ata_piix.ko") && before.contains("early/kernel/x86/code"),
        "{before}"
    );
    let order = system.read("/tmp/image/main/scripts/init-bottom/ORDER");

    // A builder may as well run it in a chroot, with its own /run mounted there.
    system.copy_in(BINARY, "/tmp/binary");
    assert!(!system.shell("mkdir -p /run/systemd/system; /tmp/binary install").contains("Note:"));
    assert_eq!(contents(&system, unpack), before);
    system.shell("cmp /tmp/image/main/usr/bin/bootprefetch /usr/libexec/bootprefetch/bootprefetch");
    let ours = "/scripts/init-bottom/bootprefetch \"$@\"\n";
    assert_eq!(system.read("/tmp/image/main/scripts/init-bottom/ORDER"), order.clone() + ours);
    assert_contains(&system.succeeds(&["doctor"]), "holds the installed binary");

    system.succeeds(&["uninstall"]);
    assert_eq!(contents(&system, unpack), before);
    assert_eq!(system.shell("find /tmp/image -name '*bootprefetch*'"), "");
    assert_eq!(system.read("/tmp/image/main/scripts/init-bottom/ORDER"), order);
}

#[test]
#[ignore = "slow"]
fn an_image_with_hostonly_keeps_its_drivers_and_its_command_line() {
    for (omitted, hook) in [
        ("none", "system/initrd.target.wants/bootprefetch-initrd.service"),
        ("systemd systemd-initrd dracut-systemd", "hooks/pre-pivot/60-bootprefetch.sh"),
    ] {
        let system = with_dracut();
        system.write("/etc/dracut.conf.d/quick.conf", "compress=zstd do_strip=no hostonly=yes\n");
        system.shell(&format!(
            "image=$(echo /boot/initrd.img-*)
            dracut -qf --no-hostonly --drivers ata_piix --filesystems xfs --omit '{omitted}' \\
                --kernel-cmdline root=LABEL=theirs $image ${{image#*.img-}}"
        ));
        let unpack = "lsinitrd --unpack /boot/initrd.img-*";
        let before = contents(&system, unpack);
        assert!(before.contains("/ata_piix.ko") && before.contains("cmdline.d/"), "{before}");
        assert!(!system.succeeds(&["install"]).contains("Note:"));
        assert_eq!(contents(&system, unpack), before);
        system.shell(&format!("test -f $(find /tmp/image -path '*/{hook}' | grep .)"));
    }
}

#[test]
fn an_initramfs_that_cannot_be_repacked_is_left_alone() {
    for (compress, signature, reason) in [
        ("tr 0 1", None, "its format is not known"),
        ("zstd", None, "`zstd -d -c` failed"),
        ("head -c 300", None, "its cpio archive is damaged"),
        ("sed s/ORDER/OTHER/", None, "no known place for a hook"),
        ("cat", Some("/boot/initrd.img-1.sig"), "it is signed"),
    ] {
        let system = System::small();
        add_initramfs(&system, compress);
        if let Some(path) = signature {
            system.write(path, "");
        }
        let before = fs::read(system.path("/boot/initrd.img-1")).unwrap();
        for command in ["install", "doctor"] {
            assert_contains(&system.succeeds(&[command]), reason);
        }
        system.succeeds(&["uninstall"]);
        assert!(fs::read(system.path("/boot/initrd.img-1")).unwrap() == before);
    }
}
