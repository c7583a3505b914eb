//! Finds files that users control, without following a link or opening anything but a plain file.

use super::Host;
use super::volume::Volume;
use crate::plan::Stamp;
use crate::plan::history::Skip;
use crate::plan::path::FilePath;
use rustix::fs::{AtFlags, FileType, Mode, OFlags, ResolveFlags, StatxAttributes, StatxFlags};
use rustix::fs::{openat2, statx};
use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;

const MOST_MOUNTS_HELD: usize = 32;

/// A look-up that opens nothing, so it cannot wake a device or wait for a FIFO.
pub const LOOKUP_FLAGS: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
/// It follows no link and stays on its mount.
pub const LOOKUP_RESOLVE: ResolveFlags =
    ResolveFlags::NO_SYMLINKS.union(ResolveFlags::NO_XDEV).union(ResolveFlags::BENEATH);

/// What `statx` says of a file, as far as we care.
#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub kind: FileType,
    pub number: (u32, u32),
    pub mount_id: u64,
    pub stamp: Stamp,
    pub links: u32,
    pub encrypted: bool,
}

impl Status {
    pub fn of(file: impl AsFd) -> io::Result<Self> {
        let mask = StatxFlags::BASIC_STATS | StatxFlags::MNT_ID;
        let raw = statx(file, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, mask)?;
        let modified_ns =
            raw.stx_mtime.tv_sec.wrapping_mul(1_000_000_000) ^ i64::from(raw.stx_mtime.tv_nsec);
        Ok(Self {
            kind: FileType::from_raw_mode(raw.stx_mode.into()),
            number: (raw.stx_dev_major, raw.stx_dev_minor),
            mount_id: raw.stx_mnt_id,
            stamp: Stamp { inode: raw.stx_ino, size: raw.stx_size, modified_ns },
            links: raw.stx_nlink,
            encrypted: raw.stx_attributes.contains(StatxAttributes::ENCRYPTED),
        })
    }

    /// Tells this file from every other for as long as the machine is up.
    pub fn key(&self) -> FileKey {
        (self.number, self.stamp.inode)
    }
}

pub type FileKey = ((u32, u32), u64);

/// Holds each mount that it has entered, so keep one for a burst of work only.
pub struct Visitor<'a> {
    host: &'a Host,
    entered: Vec<Rc<Entered>>,
}

impl<'a> Visitor<'a> {
    pub fn new(host: &'a Host) -> Self {
        Self { host, entered: Vec::new() }
    }

    /// Fails if the volume is no longer mounted there.
    pub fn enter(&mut self, volume: &Arc<Volume>) -> io::Result<Rc<Entered>> {
        if let Some(known) = self.entered.iter().find(|known| Arc::ptr_eq(&known.volume, volume)) {
            return Ok(known.clone());
        }
        let (point, resolve) =
            (volume.point.as_path(), ResolveFlags::NO_SYMLINKS | ResolveFlags::IN_ROOT);
        let top = openat2(&self.host.root, point, LOOKUP_FLAGS, Mode::empty(), resolve)?;
        if Status::of(&top)?.mount_id != volume.mount_id {
            return Err(io::ErrorKind::NotFound.into());
        }
        let entered = Rc::new(Entered { volume: volume.clone(), top });
        self.entered.truncate(MOST_MOUNTS_HELD);
        self.entered.push(entered.clone());
        Ok(entered)
    }
}

pub struct Entered {
    pub volume: Arc<Volume>,
    top: OwnedFd,
}

impl Entered {
    pub fn top(&self) -> BorrowedFd<'_> {
        self.top.as_fd()
    }

    /// `path` from the top of the mount.
    pub fn relative(&self, path: &FilePath) -> CString {
        let below = path.below(self.volume.point.as_bytes()).filter(|rest| !rest.is_empty());
        CString::new(below.unwrap_or(b".")).unwrap_or_default()
    }

    pub fn look_up(&self, path: &FilePath) -> io::Result<OwnedFd> {
        Ok(openat2(&self.top, self.relative(path), LOOKUP_FLAGS, Mode::empty(), LOOKUP_RESOLVE)?)
    }

    /// The same on every mount of this file system, and on its clones.
    pub fn file_system(&self) -> io::Result<u64> {
        Ok(rustix::fs::fstatvfs(&self.top)?.f_fsid)
    }
}

/// Accepts the result of a look-up only if it is a regular file, or a folder where one is wanted.
pub fn vet(found: io::Result<OwnedFd>, folder: bool) -> Result<(OwnedFd, Status), Skip> {
    let found = found.map_err(|error| match error.raw_os_error() {
        Some(libc::ELOOP) => Skip::Symlink,
        Some(libc::ENOENT | libc::ENOTDIR | libc::EXDEV) => Skip::Gone,
        _ => Skip::Unreadable,
    })?;
    let status = Status::of(&found).map_err(|_| Skip::Unreadable)?;
    match status.kind {
        FileType::RegularFile if !folder => Ok((found, status)),
        FileType::Directory if folder => Ok((found, status)),
        FileType::Symlink => Err(Skip::Symlink),
        _ => Err(Skip::NotRegular),
    }
}
