//! `doctor` finds each fault, and following its advice repairs it.

use crate::system::{ENABLED, System, assert_contains};
use std::fs;
use std::os::unix::fs::symlink;

/// Asserts that `doctor` finds exactly one fault, and returns what it printed.
#[track_caller]
fn one_fault(system: &System) -> String {
    let output = system.bootprefetch(&["doctor"]);
    let printed = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1), "{printed}");
    assert_contains(&printed, "\n1 fault.");
    printed
}

fn installed() -> System {
    let system = System::with_initramfs();
    system.succeeds(&["install"]);
    system
}

#[test]
fn a_fresh_installation_has_no_fault_and_stays_unchanged() {
    assert_contains(&one_fault(&System::with_initramfs()), "not installed");
    let system = installed();
    let before = system.snapshot();
    let printed = system.succeeds(&["doctor"]);
    for topic in ["fanotify", "io_uring", "use probe", "initrd.img-2 holds", "no plan yet"] {
        assert_contains(&printed, topic);
    }
    assert_eq!(system.snapshot(), before);
}

#[test]
fn install_repairs_the_faults_for_which_doctor_advises_it() {
    let system = installed();
    let unit = "/usr/lib/systemd/system/bootprefetch-gui.service";
    let faults = [
        (ENABLED, None, "is not enabled"),
        (unit, None, "bootprefetch-gui.service is missing"),
        ("/usr/share/initramfs-tools/hooks/bootprefetch", Some(""), "has been changed"),
        ("/boot/initrd.img-1", Some(""), "initrd.img-1 does not hold bootprefetch"),
        ("/boot/initrd.img-2", Some("usr/lib/bootprefetch/sha256-00"), "holds another build"),
        ("/usr/bin/bootprefetch", Some("#!/bin/sh"), "not statically linked"),
    ];
    for (path, content, finding) in faults {
        match content {
            Some(content) => system.write(path, content),
            None => fs::remove_file(system.path(path)).unwrap(),
        }
        let printed = one_fault(&system);
        assert_contains(&printed, finding);
        assert_contains(&printed, "Run `bootprefetch install`");
        system.succeeds(&["install"]);
    }
    system.succeeds(&["doctor"]);
}

#[test]
fn a_masked_unit_is_a_fault() {
    let system = installed();
    symlink("/dev/null", system.path("/etc/systemd/system/bootprefetch-merge.service")).unwrap();
    assert_contains(&one_fault(&system), "systemctl unmask bootprefetch-merge.service");
}

#[test]
fn faults_of_the_settings_and_the_plan_are_named() {
    let system = installed();
    let settings = "/etc/bootprefetch/config.toml";
    for (path, content, finding) in [
        (settings, "\ndevice = 'tape'", "config.toml: line 2"),
        (settings, "wait_limit_seconds = 180", "Set it below 180"),
        (settings, "frozen = true", "bootprefetch import"),
        ("/var/lib/bootprefetch/boot.plan", "BOOTPREF", "boot.plan: damaged"),
    ] {
        system.write(path, content);
        assert_contains(&one_fault(&system), finding);
    }
}

#[test]
fn an_older_kernels_initramfs_counts_in_a_package_too() {
    let system = installed();
    system.write("/usr/lib/bootprefetch/packaged", "");
    system.write("/boot/initrd.img-1", "");
    assert_contains(&one_fault(&system), "initrd.img-1 does not hold");
}

#[test]
fn the_initramfs_in_a_unified_kernel_image_is_examined() {
    let system = installed();
    let pack =
        |initramfs| system.efi_program("/efi/EFI/Linux/linux.efi", &[(".initrd", initramfs)]);
    pack("/boot/initrd.img-1");
    assert_contains(&system.succeeds(&["doctor"]), "linux.efi holds the installed binary");
    system.write("/tmp/other", "usr/bin/sh");
    pack("/tmp/other");
    assert_contains(&system.succeeds(&["doctor"]), "linux.efi lacks the installed binary");

    // Now a rebuild would write it.
    system.script("/usr/bin/mkinitcpio", "");
    system.script("/usr/bin/lsinitcpio", "#!/bin/sh\ncat \"$1\"\n");
    system.write("/etc/mkinitcpio.d/linux.preset", "");
    system.succeeds(&["install", "--no-rebuild"]);
    assert_contains(&one_fault(&system), "linux.efi does not hold bootprefetch");
    system.write("/efi/EFI/Linux/linux.efi", "MZ");
    assert_contains(&one_fault(&system), "no 64-bit EFI program");
}
