//! The real initramfs-tools, dracut, dpkg and systemd, in chroots of the guests' Debian tree.

use crate::packaging::script;
use crate::system::{BINARY, ENABLED, System, VERBOSE_LDD, assert_contains};
use std::fs;

const LIST_ALL: &str = "for image in /boot/initrd.img-*; do lsinitramfs $image; done";
const BREAK_BINARY: &str = "cp /usr/bin/true /usr/libexec/bootprefetch/bootprefetch";

pub fn debian() -> System {
    System::unpack(&qemu::debian::tar(qemu::GuestKernel::V6_1).unwrap())
}

pub fn unpack_extra(system: &System, name: &str) {
    system.shell(&format!(
        "for deb in /var/cache/extras/{name}/*.deb; do dpkg-deb --fsys-tarfile $deb | tar -xh -C /; done"
    ));
}

/// With one kernel, and settings that make dracut quick.
pub fn with_dracut() -> System {
    let system = debian();
    unpack_extra(&system, "dracut");
    system.shell(
        "rm -r /usr/sbin/mkinitramfs /usr/sbin/update-initramfs /boot/*-6.12* /lib/modules/6.12*",
    );
    let quick = "no_kernel=yes compress=cat do_strip=no hostonly=no\n";
    system.write("/etc/dracut.conf.d/quick.conf", quick);
    system
}

fn copies(listing: &str) -> usize {
    listing.lines().filter(|line| line.ends_with("usr/bin/bootprefetch")).count()
}

#[test]
fn the_deb_installs_upgrades_and_purges() {
    let system = debian();
    // A byte at the end makes another binary that runs the same.
    system.script("/tmp/newer", [fs::read(BINARY).unwrap(), vec![0]].concat());
    for (revision, binary) in [("1", BINARY.into()), ("2", system.path("/tmp/newer"))] {
        let mut build = script("build-deb");
        kit::run(build.env("REVISION", revision).arg(binary).arg(system.path("/tmp"))).unwrap();
    }
    let install = |revision| system.shell(&format!("dpkg -i /tmp/bootprefetch_*-{revision}_*.deb"));

    install(1);
    assert_eq!(system.shell("systemctl is-enabled bootprefetch.service"), "enabled\n");
    assert_eq!(copies(&system.shell(LIST_ALL)), 2);
    let order =
        "unmkinitramfs /boot/initrd.img-6.12* /tmp/image; cat /tmp/image/scripts/init-bottom/ORDER";
    let order = system.shell(order);
    assert!(order.find("/udev").unwrap() < order.find("/bootprefetch").unwrap(), "{order}");
    let verify =
        "systemd-analyze verify --man=no default.target /usr/lib/systemd/system/bootprefetch*";
    assert_eq!(system.shell(verify), "");

    system.write("/var/lib/bootprefetch/learned", "");
    system.write("/etc/bootprefetch/config.toml", "");
    install(2);
    assert!(system.has(ENABLED) && system.has("/var/lib/bootprefetch/learned"));
    assert_contains(&system.shell(LIST_ALL), &system.shell("sha256sum /tmp/newer")[..64]);

    // When another binary installs from outside, the package's binary stays.
    assert_contains(&system.succeeds(&["install"]), "nothing to change");
    assert_eq!(system.shell("dpkg --verify bootprefetch | grep -v /usr/share/doc || :"), "");
    assert_eq!(copies(&system.shell(LIST_ALL)), 2);

    system.shell("dpkg --purge bootprefetch");
    assert_eq!(system.shell("find / -xdev -name '*bootprefetch*' ! -path '/tmp/*'"), "");
    assert!(!system.shell(LIST_ALL).contains("bootprefetch"));
}

#[test]
#[ignore = "slow"]
fn the_deb_is_turned_on_by_installing_and_not_by_upgrading() {
    let system = debian();
    kit::run(script("build-deb").arg(BINARY).arg(system.path("/tmp"))).unwrap();
    system.shell(
        "rm /boot/*; dpkg -i /tmp/*.deb; systemctl disable bootprefetch; dpkg -i /tmp/*.deb",
    );
    assert!(!system.has(ENABLED));
    system.shell("dpkg --remove bootprefetch; dpkg -i /tmp/*.deb");
    assert!(system.has(ENABLED));
}

#[test]
fn initramfs_tools_refuses_a_dynamic_binary() {
    let system = debian();
    system.succeeds(&["install", "--no-rebuild"]);
    let printed = system.shell(&format!("{BREAK_BINARY}; update-initramfs -u; {LIST_ALL}"));
    assert_contains(&printed, "not statically linked");
    assert_eq!(copies(&printed), 0);
}

#[test]
fn the_dracut_module_finds_a_dynamic_binary_however_much_ldd_prints() {
    let system = debian();
    system.succeeds(&["install", "--no-rebuild"]);
    let module = include_str!("../../dracut/module-setup.sh");
    system.write("/tmp/check", format!("{module}{VERBOSE_LDD} dwarn() {{ :; }}; check"));
    assert_eq!(system.shell("bash /tmp/check || echo $?"), "1\n");
}

#[test]
fn dracut_takes_a_unit_with_systemd_a_hook_without_and_no_dynamic_binary() {
    let system = with_dracut().running();
    let on_the_esp = with_systemd_boot(&system);
    let list = "lsinitrd /boot/initrd.img-*";

    let printed = system.succeeds(&["install"]);
    assert!(
        printed.contains("Found systemd and dracut") && !printed.contains("Note:"),
        "{printed}"
    );
    let listing = system.shell(list);
    assert_contains(&listing, "initrd.target.wants/bootprefetch-initrd.service");
    assert_eq!(copies(&listing), 1);
    assert!(!listing.contains("60-bootprefetch.sh"));
    system.shell(&format!("cmp /boot/initrd.img-* {on_the_esp}"));

    let without = "omit_dracutmodules+=' systemd systemd-initrd dracut-systemd '\n";
    system.write("/etc/dracut.conf.d/plain.conf", without);
    let rebuild = "image=$(echo /boot/initrd.img-*); dracut --force $image ${image#*.img-}";
    let listing = system.shell(&format!("{rebuild}; {list}"));
    assert_contains(&listing, "hooks/pre-pivot/60-bootprefetch.sh");
    assert!(!listing.contains("bootprefetch-initrd.service"));

    let printed = system.shell(&format!("{BREAK_BINARY}; {rebuild}; {list}"));
    assert_contains(&printed, "not statically linked");
    assert_eq!(copies(&printed), 0);
}

/// Returns a pattern for the boot loader's copy of the initramfs.
fn with_systemd_boot(system: &System) -> &'static str {
    unpack_extra(system, "systemd-boot");
    system.write("/etc/machine-id", "0123456789abcdef0123456789abcdef\n");
    system.write("/etc/kernel/cmdline", "root=LABEL=root\n");
    let script = "mkdir -p /efi/EFI/systemd /efi/loader/entries /efi/$(cat /etc/machine-id)
        cp /usr/lib/systemd/boot/efi/systemd-bootx64.efi /efi/EFI/systemd
        for image in /boot/initrd.img-*; do /etc/initramfs/post-update.d/systemd-boot ${image#*.img-} $image; done";
    kit::run(system.inside("sh").args(["-ec", script])).unwrap();
    "/efi/0123*/*/initrd*"
}

#[test]
fn initramfs_tools_reaches_the_copy_on_the_esp_and_doctor_finds_an_old_one() {
    let system = debian().running();
    system.shell("rm -r /boot/*-6.12* /lib/modules/6.12*");
    let on_the_esp = with_systemd_boot(&system);
    system.shell(&format!("cp {on_the_esp} /tmp/old"));
    assert!(!system.succeeds(&["install"]).contains("Note:"));
    let order = system.shell(&format!(
        "unmkinitramfs {on_the_esp} /tmp/image; cat /tmp/image/scripts/init-bottom/ORDER"
    ));
    assert!(order.find("/udev").unwrap() < order.find("/bootprefetch").unwrap(), "{order}");

    system.shell(&format!("cp /tmp/old {on_the_esp}"));
    let said = String::from_utf8(system.bootprefetch(&["doctor"]).stdout).unwrap();
    assert_contains(&said, "FAULT  /efi/0123");
}

#[test]
#[ignore = "slow"]
fn dracut_passes_over_the_modules_of_a_removed_kernel() {
    let system = with_dracut().running();
    system.shell(
        "image=$(echo /boot/initrd.img-*); mv $image /boot/initramfs-${image#*.img-}.img
        mkdir -p /lib/modules/6.0.1/kernel; : >/lib/modules/6.0.1/modules.dep",
    );
    let names = system.shell("ls /boot");
    system.succeeds(&["install"]);
    assert_eq!(copies(&system.shell("lsinitrd /boot/initramfs-*")), 1);
    system.succeeds(&["uninstall"]);
    assert_eq!(copies(&system.shell("lsinitrd /boot/initramfs-*")), 0);
    assert_eq!(system.shell("ls /boot"), names);
}

#[test]
fn a_chroot_is_not_judged_by_the_file_system_of_its_builder() {
    let system = debian();
    system.copy_in(BINARY, "/srv/bootprefetch");
    let said = system.shell("/srv/bootprefetch install --no-rebuild; bootprefetch doctor || :");
    assert!(said.contains("Installed.") && !said.contains("cannot be prefetched"), "{said}");
}
