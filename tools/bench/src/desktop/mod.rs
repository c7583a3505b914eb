//! The images of the Debian desktop that is booted.

pub mod churn;

use crate::boot::{BootRunner, TimedBoot};
use crate::context::mount_point;
use crate::storage::Storage;
use anyhow::Result;
use slowdisk::{DiskModel, Image, SlowDisk};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

const PACKAGES: &[&str] = &[
    "systemd-sysv",
    "udev",
    "dbus",
    "dbus-user-session",
    "libpam-systemd",
    "network-manager",
    "xvfb",
    "xauth",
    "xfce4",
    "fonts-dejavu-core",
    "libreoffice-writer",
    "libreoffice-gtk3",
];

macro_rules! file {
    ($dir:literal, $name:literal) => {
        ($dir, $name, include_str!(concat!("files/", $name)))
    };
}

const FILES: &[(&str, &str, &str)] = &[
    file!("etc/systemd/system", "bench-login.service"),
    file!("etc/systemd/system", "bench-phase-mounts.service"),
    file!("etc/systemd/system", "bench-phase-gui.service"),
    file!("etc/systemd/system", "bench-indexer.service"),
    file!("usr/local/bin", "bench-session.sh"),
    ("etc", "machine-id", "b007b007b007b007b007b007b007b007\n"),
    ("etc", "hostname", "bench\n"),
    ("etc", "hosts", "127.0.0.1 localhost bench\n"),
];

/// Raise this when the way an image is built changes, to retire the cached ones.
const REVISION: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Age {
    Fresh,
    Aged,
}

impl Age {
    pub fn name(self) -> &'static str {
        match self {
            Self::Fresh => "fresh",
            Self::Aged => "aged",
        }
    }

    /// The cached image, built first if need be.
    pub fn image(self) -> Result<PathBuf> {
        let tar = kit::debian_tar("desktop", PACKAGES, &[])?;
        let recipe = format!("{REVISION} {:?} {FILES:?}", tar.file_name());
        kit::cached(&format!("desktop-{}.img", self.name()), recipe.as_bytes(), |file| {
            eprintln!("building the {} image; this happens once", self.name());
            match self {
                Self::Fresh => format(&tar, file)?,
                Self::Aged => {
                    kit::run(Command::new("cp").arg(Self::Fresh.image()?).arg(file))?;
                    edit(&Image::writable(file)?, churn::reinstall_packages)?;
                }
            }
            // First-run work triples a boot's CPU time, and is done again until it has been saved.
            // Any that is left would fall on the rows that have no learning boots.
            let machine =
                BootRunner { storage: Storage::Modelled(DiskModel::None.into()), memory: None };
            let logs = kit::cache_dir()?.join("desktop-logs");
            let boot = |settle| {
                let boot = TimedBoot { settle, ..TimedBoot::default().kept() };
                anyhow::Ok(machine.boot(&Image::writable(file)?, boot, &logs)?.0.cpu_seconds)
            };
            let cpu_seconds = [true, true, false, false, false].map(boot);
            let cpu_seconds = cpu_seconds.into_iter().collect::<Result<Vec<_>>>()?;
            eprintln!("CPU seconds of its first boots: {cpu_seconds:.1?}");
            Ok(())
        })
    }
}

/// Returns `image` as it is after `change` has worked on its mounted root, untimed.
pub fn edit(image: &Image, change: impl FnOnce(&Path) -> Result<()>) -> Result<Image> {
    let disk = SlowDisk::attach(image.clone(), DiskModel::None)?;
    let mount = disk.mount(&mount_point()?)?;
    change(mount.path())?;
    mount.unmount()?;
    Ok(disk.image())
}

fn format(tar: &Path, image: &Path) -> Result<()> {
    let tree = tempfile::tempdir_in(kit::cache_dir()?)?;
    let root = tree.path();
    let mut untar = Command::new("tar");
    kit::run(untar.args(["--numeric-owner", "--xattrs", "-xf"]).arg(tar).arg("-C").arg(root))?;
    for (dir, name, contents) in FILES {
        let path = root.join(dir).join(name);
        fs::write(&path, contents)?;
        let mode = if name.ends_with(".sh") { 0o755 } else { 0o644 };
        fs::set_permissions(&path, fs::Permissions::from_mode(mode))?;
    }
    let units = FILES.iter().map(|file| file.1).filter(|name| name.ends_with(".service"));
    kit::run(Command::new("chroot").arg(root).args(["systemctl", "enable"]).args(units))?;
    kit::run(Command::new("chroot").arg(root).args(["useradd", "--create-home", "user"]))?;
    let mut mke2fs = Command::new("mke2fs");
    mke2fs.args(["-q", "-t", "ext4", "-E", "lazy_itable_init=0,lazy_journal_init=0", "-d"]);
    kit::run(mke2fs.arg(root).arg(image).arg("4G")).map(drop)
}
