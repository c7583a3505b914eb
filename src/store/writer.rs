//! The one way in which the state is changed.

use super::envelope::{Format, seal};
use super::{LARGEST_FILE, STATE, atomic, refuse_newer};
use crate::host::root::Root;
use anyhow::{Context, Result, ensure};
use rustix::fs::{AtFlags, Mode, OFlags, mkdirat, unlinkat};
use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

const LOCK_PATIENCE: Duration = Duration::from_secs(20);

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
        refuse_newer::<T>(self.root, path)?;
        let write = || {
            let bytes = seal(value)?;
            ensure!(
                bytes.len() as u64 <= LARGEST_FILE,
                "it would exceed {} MiB",
                LARGEST_FILE >> 20
            );
            if self.root.read(path, LARGEST_FILE).ok().flatten().is_some_and(|old| old == bytes) {
                return Ok(());
            }
            let (folder, name) = self.place(path)?;
            Ok(atomic::replace(&folder, name, &bytes)?)
        };
        write().with_context(|| format!("cannot write {}", self.root.outside(path).display()))
    }

    /// Never removes a newer format.
    pub fn remove<T: Format>(&self, path: &str) -> Result<()> {
        refuse_newer::<T>(self.root, path)?;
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
