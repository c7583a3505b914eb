//! Systems whose kernels or images are not as Debian's are.

use crate::system::{System, assert_contains};

fn with_dracut() -> System {
    let system = System::small().running();
    for program in ["/usr/bin/dracut", "/usr/bin/kernel-install"] {
        system.script(program, "#!/bin/sh\necho \"$@\" >>/tmp/calls\n");
    }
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
        "--quiet --force --no-uefi /boot/initramfs-linux.img 6.12.1-arch1\n\
         --quiet --force --no-uefi --no-hostonly /boot/initramfs-linux-fallback.img 6.12.1-arch1\n\
         --quiet --force --no-uefi /boot/initramfs-linux-lts.img 6.6.9-lts\n"
    );
}

const RELEASE: &str = "6.12.1-1.fc41";

/// With a kernel, and the module directory of one that has been removed.
fn like_fedora() -> System {
    let system = with_dracut();
    system.write("/etc/machine-id", "abc\n");
    system.write(&format!("/usr/lib/modules/{RELEASE}/vmlinuz"), "kernel");
    for left_over in ["modules.dep", "kernel/extra.ko"] {
        system.write(&format!("/usr/lib/modules/6.11.0-1.fc41/{left_over}"), "");
    }
    system
}

fn with_unified_image(path: &str) -> System {
    let system = like_fedora();
    let kernel = format!("/usr/lib/modules/{RELEASE}/vmlinuz");
    system.efi_program(path, &[(".linux", &kernel), (".initrd", "/etc/machine-id")]);
    system
}

#[test]
fn the_images_of_kernel_install_are_rebuilt_by_it() {
    let with_entry = like_fedora();
    with_entry.write(&format!("/efi/abc/{RELEASE}/initrd"), "");
    let unified = [format!("abc-{RELEASE}.efi"), format!("abc-{RELEASE}+2-1.efi")]
        .map(|name| with_unified_image(&format!("/boot/efi/EFI/Linux/{name}")));
    for system in unified.iter().chain([&with_entry]) {
        system.succeeds(&["install"]);
        let expected = format!("add {RELEASE} /usr/lib/modules/{RELEASE}/vmlinuz\n");
        assert_eq!(system.read("/tmp/calls"), expected);
    }
}

#[test]
fn nothing_is_rebuilt_where_a_signature_could_be_lost() {
    let mut systems = Vec::new();
    let own = format!("/efi/EFI/Linux/abc-{RELEASE}.efi");
    for path in [&own, "/boot/efi/EFI/BOOT/BOOTX64.EFI", "/esp/EFI/arch/linux.efi"] {
        let system = with_unified_image(path);
        system.write("/etc/fstab", "LABEL=ESP /esp vfat defaults 0 2\n");
        system.sign(path);
        systems.push(system);
    }
    let (system, copy) = (like_fedora(), format!("/efi/abc/{RELEASE}/linux"));
    system.efi_program(&copy, &[]);
    system.sign(&copy);
    systems.push(system);
    let image = format!("/boot/initramfs-{RELEASE}.img");
    let with_hash = format!("module_path: boot():/initramfs-{RELEASE}.img#00\n");
    for (path, content) in [(format!("{image}.sig"), ""), ("/boot/limine.conf".into(), &with_hash)]
    {
        let system = like_fedora();
        system.write(&path, content);
        systems.push(system);
    }

    for system in systems {
        system.write(&image, "");
        assert_contains(&system.succeeds(&["install"]), "is signed, so only a kernel update");
        assert_contains(&system.succeeds(&["install"]), "nothing to change");
        assert_contains(&system.succeeds(&["doctor"]), "It is left alone");
        // An earlier kernel update has put another build in.
        system.script("/usr/bin/lsinitrd", "#!/bin/sh\necho usr/lib/bootprefetch/sha256-00\n");
        assert_contains(&system.shell("! bootprefetch doctor"), "may not be able to read the plan");
        assert_contains(&system.succeeds(&["uninstall"]), "binary, which may still start");
        assert!(!system.has("/tmp/calls") && !system.has(crate::system::ENABLED));
    }
}

#[test]
fn a_signed_boot_loader_and_a_vendors_signed_kernel_do_not_stop_the_rebuild() {
    let (system, kernel) = (like_fedora(), format!("/usr/lib/modules/{RELEASE}/vmlinuz"));
    for path in ["/efi/EFI/BOOT/BOOTX64.EFI", &kernel] {
        system.efi_program(path, &[]);
        system.sign(path);
    }
    system.write(&format!("/efi/abc/{RELEASE}/initrd"), "");
    system.copy_in(system.path(&kernel), &format!("/efi/abc/{RELEASE}/linux"));
    system.succeeds(&["install"]);
    assert_contains(&system.read("/tmp/calls"), "add 6.12.1");
}

#[test]
fn a_unified_image_that_someones_own_command_made_is_left_alone() {
    let system = with_unified_image(&format!("/efi/EFI/Linux/linux-{RELEASE}.efi"));
    assert_contains(&system.succeeds(&["install"]), "the command that made it is not known");
    assert!(!system.has("/tmp/calls"));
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
