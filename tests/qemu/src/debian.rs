//! The Debian tree that every guest starts from.

use crate::GuestKernel;
use anyhow::Result;
use std::path::PathBuf;

const PACKAGES: &[&str] = &[
    "systemd",
    "systemd-sysv",
    "udev",
    "dbus",
    "libpam-systemd",
    "initramfs-tools",
    "busybox",
    "zstd",
    "e2fsprogs",
];

/// Downloaded with the tree, but installed only where a guest asks: most add to the initramfs.
const EXTRAS: &[(&str, &str)] = &[
    ("dracut", "dracut"),
    ("btrfs", "btrfs-progs"),
    ("xfs", "xfsprogs"),
    ("f2fs", "f2fs-tools"),
    ("luks", "cryptsetup-initramfs lvm2"),
];

/// A short module list and light compression make an initramfs build in seconds.
const QUICK_INITRAMFS: &str = r#"--setup-hook=mkdir -p "$1/etc/initramfs-tools/conf.d" &&
    printf '%s\n' MODULES=list COMPRESS=zstd COMPRESSLEVEL=1 RESUME=none \
        >"$1/etc/initramfs-tools/conf.d/guest""#;

pub fn tar(kernel: GuestKernel) -> Result<PathBuf> {
    let kernels: &[&str] = match kernel {
        GuestKernel::V6_1 | GuestKernel::V6_12 => {
            &["linux-image-cloud-amd64", "linux-image-6.12-cloud-amd64"]
        }
        GuestKernel::V6_12Generic => &["linux-image-6.12-amd64"],
    };
    let downloads = EXTRAS.iter().map(|(name, packages)| {
        format!(
            r#"--customize-hook=mkdir -p "$1/var/cache/extras/{name}/partial" &&
            APT_CONFIG=$MMDEBSTRAP_APT_CONFIG apt-get install --yes --download-only \
                -o "Dir::Cache::archives=$1/var/cache/extras/{name}" {packages}"#
        )
    });
    let downloads: Vec<String> = downloads.collect();
    let mut options = vec![
        QUICK_INITRAMFS,
        "--dpkgopt=force-unsafe-io",
        "--dpkgopt=path-exclude=/usr/share/doc/*",
        "--dpkgopt=path-exclude=/usr/share/locale/*",
    ];
    options.extend(downloads.iter().map(String::as_str));
    kit::debian_tar("guest", &[PACKAGES, kernels].concat(), &options)
}
