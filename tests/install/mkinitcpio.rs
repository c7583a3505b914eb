//! mkinitcpio. Debian does not package it, so the test of whole images needs one on `PATH`.

use crate::system::{System, VERBOSE_LDD, assert_contains};

fn installed() -> System {
    let system = System::small();
    system.script("/usr/bin/mkinitcpio", "");
    assert_contains(&system.succeeds(&["install"]), "mkinitcpio");
    system
}

#[test]
fn a_dynamic_binary_is_left_out() {
    // The hook returns before it calls anything of mkinitcpio's but `warning`.
    let hook = r#"warning() { printf "$@"; }; . /usr/lib/initcpio/install/bootprefetch;"#;
    let printed = installed().shell(&format!("{hook} {VERBOSE_LDD} build"));
    assert_contains(&printed, "bootprefetch is not statically linked, and is left out");
}

#[test]
fn the_runtime_hook_starts_on_the_new_root_and_outlives_a_failure() {
    let system = installed();
    system.script("/usr/bin/bootprefetch", "#!/bin/sh\necho \"$@\"\nexit 1\n");
    let boot = ". /usr/lib/initcpio/hooks/bootprefetch; run_latehook; echo booted";
    assert_eq!(system.shell(boot), "booted\n", "that root has no bootprefetch");
    assert_eq!(
        system.shell(&format!("ln -s / /new_root; {boot}")),
        "--root /new_root start --initramfs\nbooted\n"
    );
}

#[test]
#[ignore = "needs mkinitcpio on PATH"]
fn both_variants_are_built_by_the_real_mkinitcpio() {
    let prefix = kit::mkinitcpio_prefix().expect("THIS TEST CANNOT RUN: no mkinitcpio is on PATH");
    let packages = ["systemd", "udev", "kmod", "busybox-static", "libarchive-tools"];
    let system = System::unpack(&kit::debian_tar("mkinitcpio", &packages, &[]).unwrap());
    for path in ["bin/mkinitcpio", "bin/lsinitcpio", "lib/initcpio"] {
        system.copy_in(prefix.join(path), &format!("/usr/{path}"));
    }
    system.shell(
        "cp /bin/busybox /usr/lib/initcpio/; cp /usr/sbin/blkid /usr/sbin/switch_root /usr/bin/",
    );
    let preset = "PRESETS=(default) ALL_kver=none default_image=/boot/initramfs-linux.img\n";
    system.write("/etc/mkinitcpio.d/linux.preset", preset);

    system.write("/etc/mkinitcpio.conf", "HOOKS=(base usr) COMPRESSION=cat\n");
    system.shell("mkinitcpio -P");
    assert_contains(&system.succeeds(&["install"]), "repack /boot/initramfs-linux.img");
    let unpack = "mkdir /tmp/repacked; cd /tmp/repacked; lsinitcpio -x /boot/initramfs-linux.img";
    let hooks =
        system.shell(&format!("{unpack}; test -x hooks/bootprefetch; . ./config; echo $LATEHOOKS"));
    assert_eq!(hooks, "usr bootprefetch\n");
    system.succeeds(&["uninstall"]);

    let system = system.running();
    let list = || system.shell("lsinitcpio /boot/initramfs-linux.img");
    assert!(!system.succeeds(&["install"]).contains("Note:"));
    assert_contains(&list(), "hooks/bootprefetch");
    let config = system.shell("cd /tmp; lsinitcpio -x /boot/initramfs-linux.img; cat config");
    assert_contains(&config, r#"LATEHOOKS="usr bootprefetch""#);
    system.succeeds(&["uninstall"]);
    assert!(!list().contains("bootprefetch"));

    // mkinitcpio's systemd hook asks for programs and units that Debian 12's systemd lacks.
    let hook = "/usr/lib/initcpio/install/systemd";
    system.write(hook, system.read(hook) + "\nbuild() { add_systemd_unit initrd.target; }\n");
    system.write("/etc/mkinitcpio.conf", "HOOKS=(base systemd) COMPRESSION=cat\n");
    assert!(!system.succeeds(&["install"]).contains("Note:"));
    let listing = list();
    assert_contains(&listing, "usr/bin/bootprefetch");
    assert_contains(&listing, "system/bootprefetch-initrd.service");
    assert_contains(&listing, "initrd.target.wants/bootprefetch-initrd.service");
    assert!(!listing.contains("hooks/bootprefetch"));

    system.write(
        "/etc/mkinitcpio.d/linux.preset",
        format!("{preset}ALL_config=/etc/mkinitcpio.conf\n"),
    );
    system.shell("mkinitcpio -P");
    assert_contains(&system.succeeds(&["install"]), "add `HOOKS+=(bootprefetch)`");
}
