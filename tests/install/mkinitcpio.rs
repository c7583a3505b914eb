//! Debian has no mkinitcpio: the hooks run against a stub, and the real one where there is one.

use crate::system::{System, VERBOSE_LDD, assert_contains};
use std::io::Write;
use std::path::Path;

/// Each function that the install hook may call prints how it was called.
const MKINITCPIO_STUB: &str = r#"
BUILDROOT=/tmp/stage
add_binary() { echo "binary $*"; }
add_dir() { mkdir -p "$BUILDROOT$1"; }
add_runscript() { echo runscript; }
add_symlink() { echo "symlink $*"; }
warning() { printf "$@"; }
. /usr/lib/initcpio/install/bootprefetch
"#;

fn installed() -> System {
    let system = System::small();
    system.script("/usr/bin/mkinitcpio", "");
    assert_contains(&system.succeeds(&["install"]), "mkinitcpio");
    system
}

#[test]
fn both_variants_are_built_by_the_real_mkinitcpio_or_else_by_the_stub() {
    match kit::mkinitcpio_prefix() {
        Some(prefix) => build_with_the_real_one(&prefix),
        None => {
            // The test harness would hide `eprintln!` in a test that passes.
            writeln!(std::io::stderr(), "mkinitcpio is not on PATH: using the stub").unwrap();
            build_with_the_stub();
        }
    }
}

fn build_with_the_stub() {
    let system = installed();
    let calls = system.shell(&format!("{MKINITCPIO_STUB} build"));
    assert_eq!(calls, "binary /usr/bin/bootprefetch\nrunscript\n");
    let sum = system.shell("sha256sum /usr/bin/bootprefetch");
    assert!(system.has(&format!("/tmp/stage/usr/lib/bootprefetch/sha256-{}", &sum[..64])));

    let unit = "bootprefetch-initrd.service";
    let calls =
        system.shell(&format!("{MKINITCPIO_STUB} add_systemd_unit() {{ echo unit $1; }}; build"));
    let link = format!("/usr/lib/systemd/system/initrd.target.wants/{unit} ../{unit}");
    assert_eq!(calls, format!("binary /usr/bin/bootprefetch\nunit {unit}\nsymlink {link}\n"));
}

#[test]
fn a_dynamic_binary_is_left_out() {
    let printed = installed().shell(&format!("{MKINITCPIO_STUB} {VERBOSE_LDD} build"));
    assert_eq!(
        printed,
        "/usr/bin/bootprefetch is not statically linked, and is left out of the initramfs"
    );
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

fn build_with_the_real_one(prefix: &Path) {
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
