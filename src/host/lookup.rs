//! Finds files that users control, without following a link or opening anything but a plain file.

use super::Host;
use super::volume::Volume;
use crate::history::Skip;
use crate::plan::Stamp;
use crate::plan::path::FilePath;
use rustix::fs::{AtFlags, FileType, Mode, OFlags, ResolveFlags, StatxAttributes, StatxFlags};
use rustix::fs::{openat2, statx};
use rustix::mount::{OpenTreeFlags, open_tree};
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;

const MAX_MOUNTS_HELD: usize = 32;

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
    pub owner: u32,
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
            owner: raw.stx_uid,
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
pub struct Resolver<'a> {
    host: &'a Host,
    entered: Vec<Rc<OpenMount>>,
    is_unobtrusive: bool,
}

impl<'a> Resolver<'a> {
    pub fn new(host: &'a Host) -> Self {
        Self { host, entered: Vec::new(), is_unobtrusive: false }
    }

    /// For work beside a boot. It enters a copy of each mount, so that `umount` does not fail
    /// for the files that we hold. The kernel lets go of the device when we have closed them.
    pub fn unobtrusive(host: &'a Host) -> Self {
        Self { is_unobtrusive: true, ..Self::new(host) }
    }

    /// Fails if the volume is no longer mounted there.
    pub fn enter(&mut self, volume: &Arc<Volume>) -> io::Result<Rc<OpenMount>> {
        if let Some(known) = self.entered.iter().find(|known| Arc::ptr_eq(&known.volume, volume)) {
            return Ok(known.clone());
        }
        let mut top = self.walk_to(volume)?;
        if self.is_unobtrusive && !volume.point.is_root() {
            let copy = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
            top = open_tree(&top, c"", copy | OpenTreeFlags::AT_EMPTY_PATH).unwrap_or(top);
        }
        let entered = Rc::new(OpenMount { volume: volume.clone(), top });
        self.entered.truncate(MAX_MOUNTS_HELD);
        self.entered.push(entered.clone());
        Ok(entered)
    }

    /// A regular file on `volume`, open for reading.
    pub fn open(&mut self, volume: &Arc<Volume>, path: &FilePath) -> Result<(File, Status), Skip> {
        let entered = self.enter(volume).map_err(|_| Skip::Unreadable)?;
        let (found, status) = vet(entered.look_up(path), false)?;
        Ok((self.host.kernel.reopen(found.as_fd()).map_err(|_| Skip::Unreadable)?, status))
    }

    /// A step at a time, so that a FUSE mount that has covered the way is never asked for a name.
    fn walk_to(&self, volume: &Volume) -> io::Result<OwnedFd> {
        let (mut reached, mut mount_id) = (self.host.root.as_fd().try_clone_to_owned()?, None);
        for name in volume.point.as_path().iter().skip(1) {
            if mount_id.is_some_and(|id| !volume.mounts_above.contains(&id)) {
                return Err(io::ErrorKind::NotFound.into());
            }
            let resolve = ResolveFlags::NO_SYMLINKS;
            reached = openat2(&reached, name, LOOKUP_FLAGS, Mode::empty(), resolve)?;
            mount_id = Some(Status::of(&reached)?.mount_id);
        }
        let is_there = mount_id.is_none_or(|id| id == volume.mount_id);
        is_there.then_some(reached).ok_or(io::ErrorKind::NotFound.into())
    }
}

pub struct OpenMount {
    pub volume: Arc<Volume>,
    top: OwnedFd,
}

impl OpenMount {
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

/// Accepts the result of a look-up only if it is a regular file, or a directory where one is wanted.
pub fn vet(found: io::Result<OwnedFd>, dir: bool) -> Result<(OwnedFd, Status), Skip> {
    let found = found.map_err(|error| match error.raw_os_error() {
        Some(libc::ELOOP) => Skip::Symlink,
        Some(libc::ENOENT | libc::ENOTDIR | libc::EXDEV) => Skip::Gone,
        _ => Skip::Unreadable,
    })?;
    let status = Status::of(&found).map_err(|_| Skip::Unreadable)?;
    match status.kind {
        FileType::RegularFile if !dir => Ok((found, status)),
        FileType::Directory if dir => Ok((found, status)),
        FileType::Symlink => Err(Skip::Symlink),
        _ => Err(Skip::NotRegular),
    }
}
