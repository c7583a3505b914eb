//! Debian has no mkinitcpio: the hooks run against a stand-in, and the real one where there is one.

use crate::system::{LONG_WINDED_LDD, System, assert_says};
use std::io::Write;
use std::path::{Path, PathBuf};

/// Each function that the install hook may call prints how it was called.
const STAND_IN: &str = r#"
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
    assert_says(&system.succeeds(&["install"]), "mkinitcpio");
    system
}

#[test]
fn both_variants_are_built_by_the_real_mkinitcpio_or_else_by_the_stand_in() {
    match real_prefix() {
        Some(prefix) => build_with_the_real_one(&prefix),
        None => {
            // Past the test harness, which hides the output of a test that passes.
            writeln!(std::io::stderr(), "mkinitcpio is not on PATH: using the stand-in").unwrap();
            build_with_the_stand_in();
        }
    }
}

fn build_with_the_stand_in() {
    let system = installed();
    let calls = system.shell(&format!("{STAND_IN} build"));
    assert_eq!(calls, "binary /usr/bin/bootprefetch\nrunscript\n");
    let sum = system.shell("sha256sum /usr/bin/bootprefetch");
    assert!(system.has(&format!("/tmp/stage/usr/lib/bootprefetch/sha256-{}", &sum[..64])));

    let unit = "bootprefetch-initrd.service";
    let calls = system.shell(&format!("{STAND_IN} add_systemd_unit() {{ echo unit $1; }}; build"));
    let link = format!("/usr/lib/systemd/system/initrd.target.wants/{unit} ../{unit}");
    assert_eq!(calls, format!("binary /usr/bin/bootprefetch\nunit {unit}\nsymlink {link}\n"));
}

#[test]
fn a_dynamic_binary_is_left_out() {
    let said = installed().shell(&format!("{STAND_IN} {LONG_WINDED_LDD} build"));
    assert_eq!(
        said,
        "/usr/bin/bootprefetch is not statically linked, and is left out of the initramfs"
    );
}

#[test]
fn the_runtime_hook_starts_on_the_new_root_and_outlives_a_failure() {
    let system = installed();
    system.script("/usr/bin/bootprefetch", "#!/bin/sh\necho \"$@\"\nexit 1\n");
    let said = system.shell(". /usr/lib/initcpio/hooks/bootprefetch; run_latehook; echo booted");
    assert_eq!(said, "--root /new_root start --initramfs\nbooted\n");
}

/// The `/usr` of the mkinitcpio on `PATH`, which may have been installed with `DESTDIR`.
fn real_prefix() -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    let bin = std::env::split_paths(&path).find(|dir| dir.join("mkinitcpio").is_file())?;
    Some(bin.canonicalize().ok()?.parent()?.to_owned())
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
    let list = || system.shell("lsinitcpio /boot/initramfs-linux.img");

    system.write("/etc/mkinitcpio.conf", "HOOKS=(base usr) COMPRESSION=cat\n");
    assert!(!system.succeeds(&["install"]).contains("Note:"));
    assert_says(&list(), "hooks/bootprefetch");
    let config = system.shell("cd /tmp; lsinitcpio -x /boot/initramfs-linux.img; cat config");
    assert_says(&config, r#"LATEHOOKS="usr bootprefetch""#);
    system.succeeds(&["uninstall"]);
    assert!(!list().contains("bootprefetch"));

    // mkinitcpio's systemd hook asks for programs and units that Debian 12's systemd lacks.
    let hook = "/usr/lib/initcpio/install/systemd";
    system.write(hook, system.read(hook) + "\nbuild() { add_systemd_unit initrd.target; }\n");
    system.write("/etc/mkinitcpio.conf", "HOOKS=(base systemd) COMPRESSION=cat\n");
    assert!(!system.succeeds(&["install"]).contains("Note:"));
    let listing = list();
    assert_says(&listing, "usr/bin/bootprefetch");
    assert_says(&listing, "system/bootprefetch-initrd.service");
    assert_says(&listing, "initrd.target.wants/bootprefetch-initrd.service");
    assert!(!listing.contains("hooks/bootprefetch"));

    system.write(
        "/etc/mkinitcpio.d/linux.preset",
        format!("{preset}ALL_config=/etc/mkinitcpio.conf\n"),
    );
    system.shell("mkinitcpio -P");
    assert_says(&system.succeeds(&["install"]), "add `HOOKS+=(bootprefetch)`");
}
