//! The files that a machine reads in its boot, and a container does not, because it has no devices.

use super::boot_entry::{module_name, newest_kernel};
use engine::store::BOOT_PROGRAM;
use linux::files::root::Root;
use std::collections::BTreeSet;

const FILES: [&str; 12] = [
    BOOT_PROGRAM,
    "/etc/udev/hwdb.bin",
    "/usr/bin/kmod",
    "/usr/bin/mount",
    "/usr/bin/udevadm",
    "/usr/lib/systemd/systemd-fsck",
    "/usr/lib/systemd/systemd-growfs",
    "/usr/lib/systemd/systemd-modules-load",
    "/usr/lib/systemd/systemd-random-seed",
    "/usr/lib/systemd/systemd-remount-fs",
    "/usr/lib/systemd/systemd-udevd",
    "/usr/lib/udev/hwdb.bin",
];
/// All that is in these is read.
const DIRS: [&str; 5] = [
    "/etc/modprobe.d",
    "/etc/udev/rules.d",
    "/usr/lib/modprobe.d",
    "/usr/lib/systemd/network",
    "/usr/lib/udev/rules.d",
];
const MODULE_INDEXES: [&str; 4] =
    ["modules.alias.bin", "modules.builtin.bin", "modules.dep.bin", "modules.softdep"];
/// What the usual virtual machines load once the root is mounted: their network cards and small
/// devices, the processor's ciphers, and the file systems that systemd asks for.
const MODULES: &str = "ena gve hv_netvsc hv_utils virtio_net xen_netfront \
    button evdev pvpanic qemu_fw_cfg serio_raw sg virtio_balloon virtio_console virtio_rng \
    aesni_intel crc32_pclmul ghash_clmulni_intel sha1_ssse3 sha256_ssse3 sha512_ssse3 \
    autofs4 binfmt_misc configfs dm_mod efi_pstore efivarfs fuse ip_tables loop \
    nls_ascii nls_cp437 vfat";

/// Some of the paths may not exist.
pub(super) fn of(root: &Root) -> BTreeSet<String> {
    let mut paths: BTreeSet<_> = FILES.map(String::from).into();
    for dir in DIRS {
        paths.extend(root.names(dir).iter().map(|name| format!("{dir}/{name}")));
    }
    let Some(kernel) = newest_kernel(root) else { return paths };
    let dir = format!("/lib/modules/{}", kernel.release);
    let table = root.read_file(format!("{dir}/modules.dep")).unwrap_or_default();
    let table = String::from_utf8_lossy(&table);
    // Each line has a module's file, a colon, and the files of all the modules that it needs.
    let lines = table.lines().filter(|line| {
        let name = line.split(':').next().and_then(module_name);
        MODULES.split(' ').any(|wanted| name.as_deref() == Some(wanted))
    });
    let files = lines.flat_map(|line| line.split([':', ' '])).filter(|file| !file.is_empty());
    paths.extend(files.chain(MODULE_INDEXES).map(|file| format!("{dir}/{file}")));
    paths
}
