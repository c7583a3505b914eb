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
    pub dir: File,
}

impl<'a> Writer<'a> {
    pub fn lock(root: &'a Root) -> Result<Self> {
        let place = root.outside(STATE);
        let dir = make_dir(root, Path::new(STATE))
            .with_context(|| format!("cannot use the state directory {}", place.display()))?;
        let began = Instant::now();
        while let Err(TryLockError::WouldBlock) = dir.try_lock() {
            ensure!(began.elapsed() < LOCK_PATIENCE, "another process holds {}", place.display());
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(Self { root, dir })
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
            let (dir, name) = self.place(path)?;
            Ok(atomic::replace(&dir, name, &bytes)?)
        };
        write().with_context(|| format!("cannot write {}", self.root.outside(path).display()))
    }

    /// Never removes a newer format.
    pub fn remove<T: Format>(&self, path: &str) -> Result<()> {
        refuse_newer::<T>(self.root, path)?;
        if self.root.exists(path) {
            let (dir, name) = self.place(path)?;
            unlinkat(&dir, name, AtFlags::empty())
                .with_context(|| format!("cannot remove {}", self.root.outside(path).display()))?;
        }
        Ok(())
    }

    fn place<'p>(&self, path: &'p str) -> io::Result<(File, &'p std::ffi::OsStr)> {
        let path = Path::new(path);
        let (dir, name) = path.parent().zip(path.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
        Ok((make_dir(self.root, dir)?, name))
    }
}

fn make_dir(root: &Root, path: &Path) -> io::Result<File> {
    let open = || root.open_inside(path, OFlags::RDONLY | OFlags::DIRECTORY);
    match (open(), path.parent().zip(path.file_name())) {
        (Err(error), Some((parent, name))) if error.kind() == io::ErrorKind::NotFound => {
            let mode = if path.starts_with(STATE) { 0o700 } else { 0o755 };
            let parent = make_dir(root, parent)?;
            match mkdirat(&parent, name, Mode::from_raw_mode(mode)) {
                Ok(()) | Err(rustix::io::Errno::EXIST) => parent.sync_all().and_then(|()| open()),
                Err(error) => Err(error.into()),
            }
        }
        (opened, _) => opened,
    }
}
