//! The Debian trees that guests start from.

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

/// A name, and packages that are downloaded with the tree. They are installed only where a guest
/// asks, since most add to the initramfs.
type Extra = (&'static str, &'static str);

const EXTRAS_OF_12: &[Extra] = &[
    ("dracut", "dracut"),
    ("systemd-boot", "systemd-boot"),
    ("btrfs", "btrfs-progs"),
    ("xfs", "xfsprogs"),
    ("luks", "cryptsetup-initramfs lvm2"),
];
const EXTRAS_OF_GENERIC: &[Extra] = &[
    ("f2fs", "f2fs-tools"),
    ("network", "iproute2 python3-minimal"),
    ("nbd", "nbd-client"),
    ("sysvinit", "sysvinit-core initscripts"),
    ("openrc", "sysvinit-core initscripts openrc"),
];
const EXTRAS_OF_CLOUD_IMAGE: &[Extra] =
    &[("xfs", "xfsprogs"), ("btrfs", "btrfs-progs"), ("lvm", "lvm2")];
const EXTRAS_OF_13: &[Extra] =
    &[("selinux", "selinux-policy-default"), ("mkinitcpio", "libarchive-tools gawk")];
const EXTRAS_OF_UNSTABLE: &[Extra] = &[("dracut", "dracut"), ("ostree", "ostree ostree-boot")];

/// A short module list and light compression make an initramfs build in seconds.
const QUICK_INITRAMFS: &str = r#"--setup-hook=mkdir -p "$1/etc/initramfs-tools/conf.d" &&
    printf '%s\n' MODULES=list COMPRESS=zstd COMPRESSLEVEL=1 RESUME=none \
        >"$1/etc/initramfs-tools/conf.d/guest""#;

/// A kernel, with the release of Debian that it comes from. Unless it says otherwise, it is the
/// small cloud flavour for x86-64.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GuestKernel {
    /// These three are Debian 12's.
    V6_1,
    V6_12,
    /// It has f2fs and 9p.
    V6_12Generic,
    /// Debian 12 with cloud-init, sshd and nginx.
    CloudImage,
    Debian11,
    Debian13,
    Unstable,
    /// Debian 13 with the arm64 kernel that also runs on a Raspberry Pi.
    RaspberryPi,
    /// These three are Debian 13's.
    Arm64,
    Arm64With16KPages,
    Armv7,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Architecture {
    #[default]
    Amd64,
    Arm64,
    Armhf,
}

impl GuestKernel {
    pub fn architecture(self) -> Architecture {
        match self {
            Self::Arm64 | Self::Arm64With16KPages | Self::RaspberryPi => Architecture::Arm64,
            Self::Armv7 => Architecture::Armhf,
            _ => Architecture::Amd64,
        }
    }

    /// The suite, its kernels and its extras.
    fn packages(self) -> (&'static str, &'static [&'static str], &'static [Extra]) {
        const CLOUD: &str = "linux-image-cloud-amd64";
        match self {
            Self::V6_1 | Self::V6_12 => {
                ("bookworm", &[CLOUD, "linux-image-6.12-cloud-amd64"], EXTRAS_OF_12)
            }
            Self::V6_12Generic => ("bookworm", &["linux-image-6.12-amd64"], EXTRAS_OF_GENERIC),
            Self::CloudImage => (
                "bookworm",
                &[CLOUD, "cloud-init", "ifupdown", "openssh-server", "nginx-light", "sudo"],
                EXTRAS_OF_CLOUD_IMAGE,
            ),
            Self::RaspberryPi => ("trixie", &["linux-image-arm64"], &[]),
            Self::Debian11 => ("bullseye", &[CLOUD], &[]),
            Self::Debian13 => ("trixie", &[CLOUD], EXTRAS_OF_13),
            Self::Unstable => ("sid", &[CLOUD], EXTRAS_OF_UNSTABLE),
            Self::Arm64 => ("trixie", &["linux-image-cloud-arm64"], &[]),
            Self::Arm64With16KPages => ("trixie", &["linux-image-arm64-16k"], &[]),
            Self::Armv7 => ("trixie", &["linux-image-armmp"], &[]),
        }
    }
}

impl Architecture {
    /// Debian's name for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Amd64 => "amd64",
            Self::Arm64 => "arm64",
            Self::Armhf => "armhf",
        }
    }

    /// QEMU, with the options that choose the machine.
    pub(crate) fn emulator(self) -> &'static str {
        match self {
            // Without RDRAND the guest would wait for entropy.
            Self::Amd64 => "qemu-system-x86_64 -cpu qemu64,+rdrand,+aes,+ssse3",
            // A Raspberry Pi 5's processor.
            Self::Arm64 => "qemu-system-aarch64 -machine virt -cpu cortex-a76",
            Self::Armhf => "qemu-system-arm -machine virt,highmem=off -cpu cortex-a7",
        }
    }
}

/// For another processor, the packages are only unpacked: `guest/finish-foreign.sh` does the rest.
pub fn tar(kernel: GuestKernel) -> Result<PathBuf> {
    let (suite, kernels, extras) = kernel.packages();
    let downloads = extras.iter().map(|(name, packages)| {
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
    if kernel == GuestKernel::Unstable {
        // A mirror may hold a snapshot. Its signature is still checked, and guests have no network.
        options.push("--aptopt=Acquire::Check-Valid-Until false");
    }
    let mut packages = [PACKAGES, kernels].concat();
    let architecture = format!("--architectures={}", kernel.architecture().name());
    if kernel.architecture() != Architecture::Amd64 {
        options.extend([&architecture, "--variant=extract", "--include=?essential"]);
        packages.retain(|&name| name != "busybox");
        packages.extend(["busybox-static", "mawk"]);
    }
    kit::debian_tar_of(suite, "guest", &packages, &options)
}
