//! The Debian systems that are booted.

pub mod churn;
mod file_system;

pub use file_system::FileSystem;

use crate::boot::{BootRunner, TimedBoot};
use crate::context::mount_point;
use crate::storage::Storage;
use anyhow::Result;
use slowdisk::{DiskModel, Image, SlowDisk};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

const DESKTOP_PACKAGES: &[&str] = &[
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

const SERVER_PACKAGES: &[&str] = &[
    "systemd-sysv",
    "udev",
    "dbus",
    "cron",
    "openssh-server",
    "rsyslog",
    "postgresql",
    "gunicorn",
    "python3-django",
    "python3-psycopg2",
];
const JAVA_PACKAGES: &[&str] =
    &["systemd-sysv", "udev", "dbus", "default-jre-headless", "tomcat10", "tomcat10-examples"];

/// Its directory in the image, the name of its source, and its text.
type ImageFile = (&'static str, &'static str, &'static str);

macro_rules! file {
    ($dir:literal, $source:literal) => {
        ($dir, $source, include_str!($source))
    };
}

const COMMON_FILES: &[ImageFile] = &[
    ("etc", "machine-id", "b007b007b007b007b007b007b007b007\n"),
    ("etc", "hostname", "bench\n"),
    ("etc", "hosts", "127.0.0.1 localhost bench\n"),
];
const DESKTOP_FILES: &[ImageFile] = &[
    file!("etc/systemd/system", "desktop/bench-login.service"),
    file!("etc/systemd/system", "desktop/bench-indexer.service"),
    file!("usr/local/bin", "desktop/bench-session.sh"),
];
const SERVER_FILES: &[ImageFile] = &[
    file!("etc/systemd/system", "server/bench-database.service"),
    file!("etc/systemd/system", "server/bench-app.service"),
    file!("etc/systemd/system", "bench-ready.service"),
    file!("usr/local/bin", "bench-ready.sh"),
    ("etc", "bench-page", "/admin/login/\n"),
];
const JAVA_FILES: &[ImageFile] = &[
    file!("etc/systemd/system", "bench-ready.service"),
    file!("usr/local/bin", "bench-ready.sh"),
    ("etc", "bench-page", "/examples/jsp/jsp2/el/basic-arithmetic.jsp\n"),
];

/// Raise this when the way an image is built changes, to retire the cached ones.
const REVISION: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum BenchImage {
    /// A desktop, until Writer's window shows
    Fresh,
    /// The same after every package has been upgraded
    Aged,
    /// PostgreSQL and Django, until the first answer
    Server,
    /// Tomcat, until the first answer
    Java,
}

impl BenchImage {
    pub fn name(self) -> &'static str {
        match self {
            Self::Fresh => "fresh",
            Self::Aged => "aged",
            Self::Server => "server",
            Self::Java => "java",
        }
    }

    pub fn is_desktop(self) -> bool {
        matches!(self, Self::Fresh | Self::Aged)
    }

    /// The cached image, built first if need be.
    pub fn image(self, file_system: FileSystem) -> Result<PathBuf> {
        let (tree, packages, files) = match self {
            Self::Fresh | Self::Aged => ("desktop", DESKTOP_PACKAGES, DESKTOP_FILES),
            Self::Server => ("server", SERVER_PACKAGES, SERVER_FILES),
            Self::Java => ("java", JAVA_PACKAGES, JAVA_FILES),
        };
        let (tar, files) = (kit::debian_tar(tree, packages, &[])?, [COMMON_FILES, files].concat());
        let recipe = format!("{REVISION} {:?} {files:?}", tar.file_name());
        let name = format!("{}-{}", self.name(), file_system.name());
        kit::cached(&format!("bench-{name}.img"), recipe.as_bytes(), |file| {
            eprintln!("building the {name} image; this happens once");
            match self {
                Self::Fresh | Self::Server | Self::Java => format(&tar, &files, file_system, file)?,
                Self::Aged => {
                    kit::run(Command::new("cp").arg(Self::Fresh.image(file_system)?).arg(file))?;
                    edit(&Image::writable(file)?, churn::reinstall_packages)?;
                }
            }
            // First-run work triples a boot's CPU time, and is done again until it has been saved.
            // Any that is left would fall on the rows that have no learning boots.
            let machine =
                BootRunner { storage: Storage::Modelled(DiskModel::None.into()), memory: None };
            let logs = kit::cache_dir()?.join("desktop-logs");
            let boot = |settle: bool| {
                let settle = settle && self.is_desktop();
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

fn format(tar: &Path, files: &[ImageFile], file_system: FileSystem, image: &Path) -> Result<()> {
    let tree = tempfile::tempdir_in(kit::cache_dir()?)?;
    let root = tree.path();
    let mut untar = Command::new("tar");
    kit::run(untar.args(["--numeric-owner", "--xattrs", "-xf"]).arg(tar).arg("-C").arg(root))?;
    let mut units = Vec::new();
    for (dir, source, contents) in files {
        let name = source.rsplit('/').next().unwrap_or(source);
        let path = root.join(dir).join(name);
        fs::write(&path, contents)?;
        let mode = if name.ends_with(".sh") { 0o755 } else { 0o644 };
        fs::set_permissions(&path, fs::Permissions::from_mode(mode))?;
        if name.ends_with(".service") {
            units.push(name);
        }
    }
    kit::run(Command::new("chroot").arg(root).args(["systemctl", "enable"]).args(units))?;
    kit::run(Command::new("chroot").arg(root).args(["useradd", "--create-home", "user"]))?;
    file_system.pack(root, image)
}
