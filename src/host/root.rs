//! The system that we work on, which `--root` names.

use super::disk::DEFAULT_REQUEST_PAGES;
use super::kernel::names_in;
use crate::plan::pages::PAGE_BYTES;
use anyhow::{Context, Result};
use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};
use rustix::io::Errno;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

pub struct Root {
    dir: OwnedFd,
    given: PathBuf,
}

impl Root {
    pub fn open(path: &Path) -> Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let dir = rustix::fs::open(path, flags, Mode::empty())
            .with_context(|| format!("cannot open the root {}", path.display()))?;
        Ok(Self { dir, given: path.to_owned() })
    }

    /// The path by which the caller knows a file of this system, for messages.
    pub fn outside(&self, path: &str) -> PathBuf {
        self.given.join(path.trim_start_matches('/'))
    }

    /// Opens a file, with links followed as they would be inside the system.
    pub fn open_inside(&self, path: impl AsRef<Path>, flags: OFlags) -> io::Result<File> {
        let open = || {
            let flags = flags | OFlags::CLOEXEC;
            openat2(&self.dir, path.as_ref(), flags, Mode::empty(), ResolveFlags::IN_ROOT)
        };
        // The kernel asks for another try when a mount or rename races with `..` in a link.
        let settled = (0..8).map(|_| open()).find(|result| !matches!(result, Err(Errno::AGAIN)));
        Ok(settled.unwrap_or(Err(Errno::AGAIN))?.into())
    }

    pub fn exists(&self, path: &str) -> bool {
        self.open_inside(path, OFlags::PATH | OFlags::NOFOLLOW).is_ok()
    }

    /// What a directory holds; nothing if it cannot be read.
    pub fn names(&self, path: &str) -> Vec<String> {
        self.open_inside(path, OFlags::RDONLY | OFlags::DIRECTORY).map(names_in).unwrap_or_default()
    }

    /// The contents of a regular file of at most `limit` bytes, or None if there is no such file.
    pub fn read(&self, path: &str, limit: u64) -> io::Result<Option<Vec<u8>>> {
        self.open_regular(path)?.map(|file| read_whole(&file, limit)).transpose()
    }

    /// None if there is no such file.
    pub fn open_regular(&self, path: &str) -> io::Result<Option<File>> {
        match open_regular(|flags| self.open_inside(path, flags)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some),
        }
    }
}

impl AsFd for Root {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.dir.as_fd()
    }
}

/// Looks before it opens, since the mere opening of a device can set it off.
pub fn open_regular(open: impl Fn(OFlags) -> io::Result<File>) -> io::Result<File> {
    let regular = |file: File| match file.metadata()?.is_file() {
        true => Ok(file),
        false => Err(io::Error::other("it is not a regular file")),
    };
    regular(open(OFlags::PATH)?)?;
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY;
    regular(open(flags | OFlags::NOATIME).or_else(|_only_for_owners| open(flags))?)
}

pub fn read_whole(file: &File, limit: u64) -> io::Result<Vec<u8>> {
    let status = file.metadata()?;
    if status.len() > limit {
        let reason = format!("it is larger than the limit of {} MiB", limit >> 20);
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, reason));
    }
    start_reading(file, status.len());
    let mut bytes = Vec::with_capacity(status.len() as usize + 1);
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Asks for a file's first bytes all at once, instead of by a ramp of readaheads.
pub fn start_reading(file: &File, bytes: u64) {
    let step = DEFAULT_REQUEST_PAGES * PAGE_BYTES;
    for offset in (0..bytes).step_by(step as usize) {
        rustix::fs::fadvise(file, offset, step.try_into().ok(), rustix::fs::Advice::WillNeed).ok();
    }
}
