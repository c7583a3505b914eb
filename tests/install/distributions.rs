//! Systems whose kernels or images are not as Debian's are.

use crate::system::{System, assert_contains};

fn with_dracut() -> System {
    let system = System::small();
    system.script("/usr/bin/dracut", "#!/bin/sh\necho \"$@\" >>/tmp/calls\n");
    system.script("/usr/bin/lsinitrd", "#!/bin/sh\n");
    system
}

#[test]
fn on_a_derivative_of_arch_each_image_is_rebuilt_under_its_own_name() {
    let system = with_dracut();
    for (release, package) in [("6.12.1-arch1", "linux"), ("6.6.9-lts", "linux-lts")] {
        system.write(&format!("/usr/lib/modules/{release}/vmlinuz"), "");
        system.write(&format!("/usr/lib/modules/{release}/pkgbase"), format!("{package}\n"));
        system.write(&format!("/boot/initramfs-{package}.img"), "");
    }
    system.write("/boot/initramfs-linux-fallback.img", "");
    system.succeeds(&["install"]);
    assert_eq!(
        system.read("/tmp/calls"),
        "--quiet --force --no-hostonly /boot/initramfs-linux-fallback.img 6.12.1-arch1\n\
         --quiet --force /boot/initramfs-linux-lts.img 6.6.9-lts\n\
         --quiet --force /boot/initramfs-linux.img 6.12.1-arch1\n"
    );
}

#[test]
fn under_ostree_nothing_is_rebuilt_and_the_way_to_do_it_is_named() {
    let system = with_dracut();
    system.succeeds(&["install", "--no-rebuild"]);
    for path in ["/run/ostree-booted", "/usr/lib/bootprefetch/packaged", "/boot/loader/entries/1"] {
        system.write(path, "");
    }
    system.write("/usr/lib/modules/6.12.1/initramfs.img", "");
    std::fs::remove_file(system.path(crate::system::ENABLED)).unwrap();
    assert_contains(&system.succeeds(&["install"]), "rpm-ostree initramfs --enable");
    assert!(!system.has("/tmp/calls"));
}

#[test]
fn ubuntus_dracut_is_not_taken_for_initramfs_tools() {
    let system = with_dracut();
    system.script("/usr/sbin/mkinitramfs", "");
    for (script, generator) in
        [("mkinitramfs -o $1 # not dracut", "initramfs-tools"), ("dracut --force $1", "dracut")]
    {
        system.script("/usr/sbin/update-initramfs", script);
        assert_contains(&system.succeeds(&["install", "--dry-run"]), &format!("and {generator}."));
    }
}

#[test]
fn kernels_that_are_too_old_or_lack_fanotify_are_named() {
    let system = System::small();
    system.write("/lib/modules/5.4.0-9/kernel/module", "");
    assert_contains(&system.fails(&["install"]), "older than Linux 5.9");
    system.write("/lib/modules/5.10.0-1/kernel/module", "");
    system.write("/boot/config-5.10.0-1", "# CONFIG_FANOTIFY is not set\n");
    system.write("/lib/modules/6.6.1-rpi/kernel/module", "");
    system.write("/boot/config-6.6.1-rpi", "CONFIG_FANOTIFY=y\n");
    for command in ["install", "doctor"] {
        let printed = system.succeeds(&[command]);
        assert_contains(&printed, "5.4.0-9 is older than");
        assert_contains(&printed, "5.10.0-1 lacks CONFIG_FANOTIFY,");
        assert_contains(&printed, "6.6.1-rpi lacks CONFIG_FANOTIFY_ACCESS_PERMISSIONS");
    }
}
