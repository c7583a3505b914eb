//! `install` and `uninstall` on small fixture trees.

use crate::system::{BINARY, ENABLED, System, assert_contains};
use std::fs;
use std::os::unix::fs::symlink;

const SETTINGS: &str = "/etc/bootprefetch/config.toml";

#[test]
fn install_reaches_every_kernel_and_can_be_repeated() {
    let system = System::with_initramfs();
    assert_contains(&system.succeeds(&["install"]), "Found systemd and initramfs-tools");
    assert!(fs::read(system.path("/usr/bin/bootprefetch")).unwrap() == fs::read(BINARY).unwrap());
    assert!(system.has(ENABLED));
    for image in ["/boot/initrd.img-1", "/boot/initrd.img-2"] {
        assert_contains(&system.read(image), "usr/bin/bootprefetch");
    }
    let installed = system.snapshot();
    assert_contains(&system.succeeds(&["install"]), "nothing to change");
    assert_eq!(system.snapshot(), installed);

    system.write("/boot/initrd.img-2", ".\n");
    system.write("/usr/lib/systemd/system/bootprefetch-gui.service", "damaged");
    system.succeeds(&["install", "--no-rebuild"]);
    assert_eq!(system.read("/boot/initrd.img-2"), ".\n");
    system.succeeds(&["install"]);
    assert_eq!(system.snapshot(), installed);
}

#[test]
fn a_dry_run_lists_what_the_real_one_does() {
    let system = System::with_initramfs();
    let steps = |text: &str, mark: &str| -> Vec<String> {
        text.lines().filter_map(|line| Some(line.strip_prefix(mark)?.to_owned())).collect()
    };
    for command in ["install", "uninstall"] {
        let before = system.snapshot();
        let announced = steps(&system.succeeds(&[command, "--dry-run"]), "  would ");
        assert_eq!(system.snapshot(), before);
        assert!(announced.contains(&"run update-initramfs -u -k all".into()), "{announced:?}");
        assert_eq!(steps(&system.succeeds(&[command]), "  "), announced);
    }
}

#[test]
fn uninstall_leaves_nothing() {
    let system = System::with_initramfs();
    let before = system.snapshot();
    system.succeeds(&["install"]);
    system.write("/var/lib/bootprefetch/traces/root", "learned");
    system.write("/etc/bootprefetch/early.plan", "learned");
    system.succeeds(&["uninstall"]);
    assert_eq!(system.snapshot(), before);
    assert_contains(&system.succeeds(&["uninstall"]), "Not installed");
}

#[test]
fn settings_go_only_with_purge() {
    let system = System::with_initramfs();
    let before = system.snapshot();
    system.succeeds(&["install"]);
    system.write(SETTINGS, "frozen = true\n");
    assert_contains(&system.succeeds(&["uninstall"]), &format!("Keeping {SETTINGS}"));
    assert_eq!(system.read(SETTINGS), "frozen = true\n");
    system.succeeds(&["uninstall", "--purge"]);
    assert_eq!(system.snapshot(), before);
}

#[test]
fn a_failed_rebuild_takes_everything_back() {
    let system = System::with_initramfs();
    system.write("/boot/nearly-full", "");
    system.script("/usr/bin/bootprefetch", "an older version");
    let before = system.snapshot();
    assert_contains(&system.fails(&["install"]), "`update-initramfs -u -k all` failed");
    assert_eq!(system.snapshot(), before);
}

#[test]
fn an_image_that_a_failing_generator_has_destroyed_is_put_back() {
    let system = System::with_initramfs();
    let as_on_a_full_disk = "#!/bin/sh\nrm -f /boot/initrd.img-1; : >/boot/initrd.img-2; exit 1\n";
    system.script("/usr/sbin/update-initramfs", as_on_a_full_disk);
    let before = system.snapshot();
    assert_contains(&system.fails(&["install"]), "every file was put back");
    assert_eq!(system.snapshot(), before);
}

#[test]
fn a_failed_write_takes_everything_back() {
    let system = System::with_initramfs();
    fs::create_dir(system.path("/usr/share/initramfs-tools/hooks/bootprefetch")).unwrap();
    let before = system.snapshot();
    assert_contains(&system.fails(&["install"]), "hooks/bootprefetch");
    assert_eq!(system.snapshot(), before);
}

#[test]
fn an_unsupported_system_gets_one_sentence_and_is_left_unchanged() {
    let mut foreign = fs::read("/bin/busybox").unwrap();
    foreign[18] ^= 1;
    let cases: [(&str, &[u8], &str); 4] = [
        ("/sbin/openrc", b"", "has no systemd"),
        ("/etc/NIXOS", b"", "NixOS"),
        ("/run/ostree-booted", b"", "ostree"),
        ("/usr/lib/systemd/systemd", &foreign, "another kind of processor"),
    ];
    for (path, content, cause) in cases {
        let system = System::empty();
        system.write(path, content);
        let before = system.snapshot();
        let stderr = system.fails(&["install"]);
        assert_contains(&stderr, cause);
        assert_eq!(stderr.lines().count(), 1);
        assert_eq!(system.snapshot(), before);
    }
}

#[test]
fn a_machine_with_no_initramfs_gets_the_units_alone() {
    let system = System::small();
    assert_contains(&system.succeeds(&["install"]), "no initramfs generator");
    assert!(system.has(ENABLED) && !system.has("/usr/share") && !system.has("/usr/lib/dracut"));
}

#[test]
fn the_bare_binary_installs_itself_in_a_chroot_without_proc() {
    let system = System::with_initramfs();
    system.copy_in(BINARY, "/tmp/bootprefetch");
    let mut chroot = std::process::Command::new("chroot");
    kit::run(chroot.arg(system.root()).args(["/tmp/bootprefetch", "install"])).unwrap();
    assert!(system.has(ENABLED) && system.has("/usr/share/initramfs-tools/hooks/bootprefetch"));
    system.shell("/usr/bin/bootprefetch uninstall");
    assert!(!system.has("/usr/bin/bootprefetch"));
}

#[test]
fn an_images_links_do_not_lead_out_of_it() {
    let (system, outside) = (System::small(), System::empty());
    symlink(outside.root(), system.path("/usr/lib/systemd/system")).unwrap();
    system.succeeds(&["install"]);
    assert_eq!(fs::read_dir(outside.root()).unwrap().count(), 0);
    assert!(system.has(&format!("{}/bootprefetch.service", outside.root().display())));

    let looped = System::small();
    symlink("system", looped.path("/usr/lib/systemd/system")).unwrap();
    assert_contains(&looped.fails(&["install"]), "nothing was changed");
}

#[test]
fn the_targets_of_dangling_links_are_created_and_removed_again_after_a_failure() {
    let system = System::empty();
    system.write("/usr/lib/systemd/systemd", "");
    symlink("../../../../../../new/../units", system.path("/usr/lib/systemd/system")).unwrap();
    symlink("/first", system.path("/etc")).unwrap();
    symlink("second/etc", system.path("/first")).unwrap();
    let obstacle = "/second/etc/systemd/system";
    system.write(obstacle, "");
    let before = system.snapshot();
    assert_contains(&system.fails(&["install"]), "nothing was changed");
    assert_eq!(system.snapshot(), before);

    fs::remove_dir_all(system.path("/second")).unwrap();
    system.succeeds(&["install"]);
    assert!(system.has("/units/bootprefetch.service"));
    assert!(system.has(&format!("/second{ENABLED}")));
}

#[test]
fn uninstall_does_not_follow_links_in_the_state_directory() {
    let system = System::empty();
    system.write("/home/kept", "");
    system.write("/var/lib/bootprefetch/apps/.hidden", "");
    symlink("/home", system.path("/var/lib/bootprefetch/apps/link")).unwrap();
    system.succeeds(&["uninstall"]);
    assert!(system.has("/home/kept") && !system.has("/var/lib/bootprefetch"));
}

#[test]
fn launch_prefetch_is_offered_and_turned_on_only_when_asked_for() {
    let system = System::with_initramfs();
    let (before, link) = (
        system.snapshot(),
        "/etc/systemd/system/multi-user.target.wants/bootprefetch-apps.service",
    );
    assert_contains(&system.succeeds(&["install"]), "install --apps");
    assert!(!system.has(link));
    system.succeeds(&["install", "--apps"]);
    assert_contains(&system.succeeds(&["install"]), "nothing to change");
    assert!(system.has(link));
    system.succeeds(&["uninstall"]);
    assert_eq!(system.snapshot(), before);
}

#[test]
fn reordering_is_turned_on_only_when_asked_for_and_other_settings_stay() {
    let (system, path) = (System::with_initramfs(), "/etc/bootprefetch/config.toml");
    let settings = || std::fs::read_to_string(system.path(path)).unwrap();
    system.succeeds(&["install"]);
    assert!(!system.has(path));
    system.succeeds(&["install", "--reorder"]);
    assert_eq!(settings(), "reorder_at_shutdown = true\n");
    system.write(path, "frozen = true\nreorder_at_shutdown = false\n");
    system.succeeds(&["install", "--reorder"]);
    assert_eq!(settings(), "frozen = true\nreorder_at_shutdown = true\n");
    assert_contains(&system.succeeds(&["install", "--reorder"]), "nothing to change");
}
