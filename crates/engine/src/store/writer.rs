//! Every change to the state goes through a `Writer`, which holds the lock on the state directory.

use super::atomic::{NewEntry, Replacement};
use super::envelope::{Format, seal};
use super::{MAX_FILE_SIZE, STATE, refuse_newer};
use anyhow::{Context, Result, ensure};
use linux::files::root::Root;
use model::units::Bytes;
use nix::fcntl::{FcntlArg, fcntl};
use rustix::fs::{AtFlags, Mode, OFlags, mkdirat, unlinkat};
use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

const LOCK_TIMEOUT: Duration = Duration::from_secs(20);

/// The right to change the state, held by one process at a time.
pub struct Writer<'a> {
    root: &'a Root,
    pub dir: File,
}

#[must_use]
pub struct StagedFile {
    /// None if the file stays the same.
    replacement: Option<Replacement>,
    failure: String,
}

impl StagedFile {
    pub fn commit(self) -> Result<()> {
        self.replacement.map_or(Ok(()), Replacement::commit).context(self.failure)
    }
}

impl<'a> Writer<'a> {
    pub fn lock(root: &'a Root) -> Result<Self> {
        let shown = root.outside(STATE);
        let dir = make_dir(root, Path::new(STATE))
            .with_context(|| format!("cannot use the state directory {}", shown.display()))?;
        let began = Instant::now();
        while let Err(TryLockError::WouldBlock) = dir.try_lock() {
            ensure!(began.elapsed() < LOCK_TIMEOUT, "another process holds {}", shown.display());
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(Self { root, dir })
    }

    /// Tells other processes that a reorder holds the lock, so that they do not wait for it. The
    /// notice lasts as long as this writer.
    pub fn announce_reorder(&self) -> io::Result<()> {
        fcntl(&self.dir, FcntlArg::F_OFD_SETLK(&whole_file(libc::F_RDLCK)))?;
        Ok(())
    }

    /// Writes nothing if the file would stay the same, and never replaces a newer format.
    pub fn save<T: Format>(&self, path: &str, value: &T) -> Result<()> {
        self.stage(path, value)?.commit()
    }

    /// Does all of `save` that can run out of memory or of space, and changes nothing yet. Files
    /// that must change together are all staged first, and then committed.
    pub fn stage<T: Format>(&self, path: &str, value: &T) -> Result<StagedFile> {
        refuse_newer::<T>(self.root, path)?;
        let failure = format!("cannot write {}", self.root.outside(path).display());
        let write = || {
            let bytes = seal(value)?;
            ensure!(
                Bytes(bytes.len() as u64) <= MAX_FILE_SIZE,
                "it would exceed {} MiB",
                MAX_FILE_SIZE.as_mib()
            );
            if self.root.read(path, MAX_FILE_SIZE).ok().flatten().is_some_and(|old| old == bytes) {
                return Ok(None);
            }
            let (dir, name) = self.open_parent(path)?;
            let entry = NewEntry::File { bytes: &bytes, mode: None };
            Ok(Some(Replacement::prepare(&dir, name, entry)?))
        };
        Ok(StagedFile { replacement: write().context(failure.clone())?, failure })
    }

    /// Never removes a newer format.
    pub fn remove<T: Format>(&self, path: &str) -> Result<()> {
        refuse_newer::<T>(self.root, path)?;
        if self.root.exists(path) {
            let (dir, name) = self.open_parent(path)?;
            unlinkat(&dir, name, AtFlags::empty())
                .with_context(|| format!("cannot remove {}", self.root.outside(path).display()))?;
        }
        Ok(())
    }

    fn open_parent<'p>(&self, path: &'p str) -> io::Result<(File, &'p std::ffi::OsStr)> {
        let path = Path::new(path);
        let (dir, name) = path.parent().zip(path.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
        Ok((make_dir(self.root, dir)?, name))
    }
}

pub fn is_being_reordered(root: &Root) -> bool {
    let Ok(dir) = root.open_inside(STATE, OFlags::RDONLY | OFlags::DIRECTORY) else { return false };
    let mut lock = whole_file(libc::F_WRLCK);
    fcntl(&dir, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok() && i32::from(lock.l_type) != libc::F_UNLCK
}

/// A record lock, which is independent of the writers' `flock`.
fn whole_file(kind: i32) -> libc::flock {
    libc::flock {
        l_type: kind.try_into().unwrap_or(0),
        l_whence: 0,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    }
}

/// Opens the directory, and makes it first if it is missing.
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
