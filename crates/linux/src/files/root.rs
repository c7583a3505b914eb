//! The system that we work on, which `--root` names.

use super::status::Status;
use crate::kernel::names_in;
use crate::logging::OrLog;
use crate::storage::disk::DEFAULT_REQUEST;
use anyhow::{Context, Result};
use model::units::{Bytes, PageRange, to_usize};
use rustix::fs::{Advice, AtFlags, Mode, OFlags, ResolveFlags, fadvise, openat2};
use rustix::io::Errno;
use std::fs::File;
use std::io::{self, Read};
use std::num::NonZeroU64;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

const MAX_OPEN_TRIES: usize = 8;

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
    pub fn outside(&self, path: impl AsRef<Path>) -> PathBuf {
        let path = path.as_ref();
        self.given.join(path.strip_prefix("/").unwrap_or(path))
    }

    /// Where the directory is, as the caller gave it.
    pub fn path(&self) -> &Path {
        &self.given
    }

    /// Makes messages name this root's files from `/`, because that is where the user will find
    /// them after the switch from the initramfs.
    pub fn will_become_the_root(&mut self) {
        self.given = "/".into();
    }

    /// Whether it is the caller's own root, which may be a chroot, or is about to become that.
    pub fn is_own(&self) -> bool {
        let place = |status: Status| (status.mount_id, status.key());
        let own = Status::at(rustix::fs::CWD, b"/", AtFlags::empty()).ok().map(place);
        self.given == Path::new("/") || Status::of(self).is_ok_and(|top| Some(place(top)) == own)
    }

    /// Opens a file, with links followed as they would be inside the system.
    pub fn open_inside(&self, path: impl AsRef<Path>, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::CLOEXEC;
        for _ in 0..MAX_OPEN_TRIES {
            match openat2(&self.dir, path.as_ref(), flags, Mode::empty(), ResolveFlags::IN_ROOT) {
                // The kernel asks for another try when a mount or rename races with `..` in a link.
                Err(Errno::AGAIN) => {}
                result => return Ok(result?.into()),
            }
        }
        Err(Errno::AGAIN.into())
    }

    /// Whether there is anything at `path`, even a dangling symlink.
    pub fn exists(&self, path: impl AsRef<Path>) -> bool {
        self.open_inside(path, OFlags::PATH | OFlags::NOFOLLOW).is_ok()
    }

    /// What a directory holds; nothing if it cannot be read.
    pub fn names(&self, path: &str) -> Vec<String> {
        self.open_inside(path, OFlags::RDONLY | OFlags::DIRECTORY).map(names_in).unwrap_or_default()
    }

    /// The contents of a regular file of at most `limit`, or None if there is no such file.
    pub fn read(&self, path: &str, limit: Bytes) -> io::Result<Option<Vec<u8>>> {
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

/// Checks the file's type with `O_PATH` before it opens the file, because merely opening a device
/// can have side effects.
pub fn open_regular(open: impl Fn(OFlags) -> io::Result<File>) -> io::Result<File> {
    let regular = |file: File| {
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        Ok(file)
    };
    regular(open(OFlags::PATH)?)?;
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY;
    // Only a file's owner may ask for `O_NOATIME`.
    regular(open(flags | OFlags::NOATIME).or_else(|_| open(flags))?)
}

pub fn read_whole(file: &File, limit: Bytes) -> io::Result<Vec<u8>> {
    let size = Bytes(file.metadata()?.len());
    if size > limit {
        let reason = format!("it is larger than the limit of {} MiB", limit.as_mib());
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, reason));
    }
    start_reading(file, size);
    let mut bytes = Vec::with_capacity(to_usize(size.0) + 1);
    file.take(limit.0).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Asks for the first `length` bytes of a file all at once. The kernel's readahead would need
/// several round trips to ramp up.
pub fn start_reading(file: &File, length: Bytes) {
    for pages in PageRange::up_to(length.pages_ceil()).chunks(DEFAULT_REQUEST) {
        will_need(file.as_fd(), pages);
    }
}

/// Starts reading these pages. The kernel reads no more than `Device::max_request` of them.
pub fn will_need(file: BorrowedFd, pages: PageRange) {
    let length = NonZeroU64::new(pages.bytes().0);
    fadvise(file, pages.start.bytes().0, length, Advice::WillNeed).or_log("start a read");
}
