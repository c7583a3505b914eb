//! The files that we keep: where they lie, and how they are read and written.

pub mod atomic;
pub mod envelope;
mod kinds;

use crate::host::root::{Root, read_regular};
use crate::plan::Plan;
use crate::plan::cost::KnownDisk;
use anyhow::{Context, Result, bail, ensure};
use envelope::{Format, Refusal, seal, unseal};
use rustix::fs::{AtFlags, Mode, OFlags, mkdirat, unlinkat};
use serde::{Deserialize, Serialize};
use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

pub const BINARY: &str = "/usr/bin/bootprefetch";
pub const STATE: &str = "/var/lib/bootprefetch";
/// The root file system's part of the plan, for when the state's is mounted later.
pub const EARLY_PLAN: &str = "/etc/bootprefetch/early.plan";
pub const VENDOR_PLAN: &str = "/usr/lib/bootprefetch/boot.plan";
pub const MACHINE: &str = "/var/lib/bootprefetch/machine";
pub const REGIONS: &str = "/var/lib/bootprefetch/regions";
pub const COMMANDS: &str = "/var/lib/bootprefetch/run";
pub const APPS: &str = "/var/lib/bootprefetch/apps";
pub const CATALOGUE: &str = "/var/lib/bootprefetch/apps.catalogue";
pub const OPENS: &str = "/var/lib/bootprefetch/apps.opens";
pub const LARGEST_FILE: u64 = 128 << 20;
const LOCK_PATIENCE: Duration = Duration::from_secs(20);
const LONGEST_NAME: usize = 100;

/// Whose traces, plan and history: the boot's, a command's that `run` wraps, or an application's.
#[derive(Clone, Debug, PartialEq)]
pub enum Subject {
    Boot,
    Command(String),
    App(String),
}

/// What has been found out about this machine, for every subject alike.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Machine {
    pub disks: Vec<KnownDisk>,
    /// The kernel on which the use probe was tested, and whether it passed.
    pub probe_test: Option<(String, bool)>,
}

impl Subject {
    pub fn named(name: &str) -> Result<Self> {
        let plain = !name.starts_with('.') && !name.chars().any(|c| c == '/' || c.is_control());
        ensure!(
            plain && (1..=LONGEST_NAME).contains(&name.len()),
            "a name has 1 to {LONGEST_NAME} bytes, no slash or control character, and no leading dot"
        );
        Ok(Self::Command(name.to_owned()))
    }

    pub fn plan(&self) -> String {
        self.file("plan")
    }

    pub fn traces(&self) -> String {
        self.file("traces")
    }

    pub fn history(&self) -> String {
        self.file("history")
    }

    fn file(&self, extension: &str) -> String {
        match self {
            Self::Boot => format!("{STATE}/boot.{extension}"),
            Self::Command(name) => format!("{COMMANDS}/{name}.{extension}"),
            Self::App(name) => format!("{APPS}/{name}.{extension}"),
        }
    }
}

/// A program's file name, made fit to name a subject.
pub fn plain_name(file_name: &[u8]) -> String {
    let name =
        String::from_utf8_lossy(file_name).replace(|c: char| c == '/' || c.is_control(), "_");
    let name = name.trim_start_matches('.');
    let fitting = name.char_indices().take_while(|(at, _)| *at < 90).map(|(_, c)| c);
    Some(fitting.collect::<String>()).filter(|name| !name.is_empty()).unwrap_or("command".into())
}

/// None if there is no such file. An error names the file, and carries a [`Refusal`].
pub fn load<T: Format>(root: &Root, path: &str) -> Result<Option<T>> {
    let bytes = root.read(path, LARGEST_FILE).map_err(Refusal::Unreadable);
    let value = bytes.and_then(|bytes| bytes.map(|bytes| unseal(&bytes)).transpose());
    value.with_context(|| root.outside(path).display().to_string())
}

/// The same for a path of the caller's, which must exist.
pub fn load_path<T: Format>(path: &Path) -> Result<T> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    let bytes = file.and_then(|file| read_regular(file, LARGEST_FILE)).map_err(Refusal::Unreadable);
    bytes.and_then(|bytes| unseal(&bytes)).with_context(|| path.display().to_string())
}

/// The plan that a replay would use, and the file that it is from.
pub fn load_plan(root: &Root, subject: &Subject) -> Result<Option<(Plan, String)>> {
    let own = subject.plan();
    let stand_ins = if *subject == Subject::Boot { &[EARLY_PLAN, VENDOR_PLAN][..] } else { &[] };
    for path in std::iter::once(own.as_str()).chain(stand_ins.iter().copied()) {
        if let Some(plan) = load(root, path)? {
            return Ok(Some((plan, path.to_owned())));
        }
    }
    Ok(None)
}

/// The right to change the state, held by one process at a time.
pub struct Writer<'a> {
    root: &'a Root,
    pub folder: File,
}

impl<'a> Writer<'a> {
    pub fn lock(root: &'a Root) -> Result<Self> {
        let place = root.outside(STATE);
        let folder = make_folder(root, Path::new(STATE))
            .with_context(|| format!("cannot use the state folder {}", place.display()))?;
        let began = Instant::now();
        while let Err(TryLockError::WouldBlock) = folder.try_lock() {
            ensure!(began.elapsed() < LOCK_PATIENCE, "another process holds {}", place.display());
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(Self { root, folder })
    }

    /// Writes nothing if the file would stay the same, and never replaces a newer format.
    pub fn save<T: Format>(&self, path: &str, value: &T) -> Result<()> {
        let write = || {
            let bytes = seal(value)?;
            ensure!(
                bytes.len() as u64 <= LARGEST_FILE,
                "it would exceed {} MiB",
                LARGEST_FILE >> 20
            );
            match self.root.read(path, LARGEST_FILE).ok().flatten() {
                Some(old) if old == bytes => return Ok(()),
                Some(old) => {
                    if let Some(newer) = envelope::newer::<T>(&old) {
                        bail!(newer);
                    }
                }
                None => {}
            }
            let (folder, name) = self.place(path)?;
            Ok(atomic::replace(&folder, name, &bytes)?)
        };
        write().with_context(|| format!("cannot write {}", self.root.outside(path).display()))
    }

    pub fn remove(&self, path: &str) -> Result<()> {
        if self.root.exists(path) {
            let (folder, name) = self.place(path)?;
            unlinkat(&folder, name, AtFlags::empty())
                .with_context(|| format!("cannot remove {}", self.root.outside(path).display()))?;
        }
        Ok(())
    }

    fn place<'p>(&self, path: &'p str) -> io::Result<(File, &'p std::ffi::OsStr)> {
        let path = Path::new(path);
        let (folder, name) =
            path.parent().zip(path.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
        Ok((make_folder(self.root, folder)?, name))
    }
}

fn make_folder(root: &Root, path: &Path) -> io::Result<File> {
    let open = || root.open_inside(path, OFlags::RDONLY | OFlags::DIRECTORY);
    match (open(), path.parent().zip(path.file_name())) {
        (Err(error), Some((parent, name))) if error.kind() == io::ErrorKind::NotFound => {
            let mode = if path.starts_with(STATE) { 0o700 } else { 0o755 };
            let parent = make_folder(root, parent)?;
            match mkdirat(&parent, name, Mode::from_raw_mode(mode)) {
                Ok(()) | Err(rustix::io::Errno::EXIST) => parent.sync_all().and_then(|()| open()),
                Err(error) => Err(error.into()),
            }
        }
        (opened, _) => opened,
    }
}
