//! Looks up files in a tree that users control.
//!
//! A user can replace a planned file with a symlink, a FIFO or a device at any time. So each path
//! is first opened with `O_PATH`, which follows no link here and has no side effect. Only when
//! `statx` shows a regular file is that same descriptor reopened for reading.

use super::status::Status;
use crate::Host;
use crate::kernel::Kernel;
use crate::mounts::volume::Volume;
use model::plan::path::FilePath;
use model::plan::{FileKind, Skip};
use rustix::fs::{Dir, FileType, Mode, OFlags, ResolveFlags, openat2};
use rustix::mount::{OpenTreeFlags, open_tree};
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;

const MAX_OPEN_MOUNTS: usize = 32;

/// A look-up that opens nothing, so it cannot wake a device or wait for a FIFO.
pub const LOOKUP_FLAGS: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
/// A look-up follows no link and does not leave the mount on which it starts.
pub const LOOKUP_RESOLVE: ResolveFlags =
    ResolveFlags::NO_SYMLINKS.union(ResolveFlags::NO_XDEV).union(ResolveFlags::BENEATH);

/// Looks paths up. It keeps each mount open that it has entered, so drop it after a burst of work.
pub struct Resolver<'a> {
    host: &'a Host,
    mounts: Vec<Rc<OpenMount>>,
    clones_mounts: bool,
}

/// A descriptor for the top of a volume.
pub struct OpenMount {
    volume: Arc<Volume>,
    top: OwnedFd,
}

/// An `O_PATH` descriptor that is known to be a regular file, or a directory if one was asked for.
pub struct PathFd {
    fd: OwnedFd,
    pub status: Status,
}

impl<'a> Resolver<'a> {
    pub fn new(host: &'a Host) -> Self {
        Self { host, mounts: Vec::new(), clones_mounts: false }
    }

    /// Makes a resolver for use while a boot is running. It enters a detached clone of each mount,
    /// so that the files that we hold open cannot make `umount` fail. The kernel releases the
    /// device when we have closed them.
    pub fn detached(host: &'a Host) -> Self {
        Self { clones_mounts: true, ..Self::new(host) }
    }

    /// Fails if the volume is no longer mounted there.
    pub fn enter(&mut self, volume: &Arc<Volume>) -> io::Result<Rc<OpenMount>> {
        if let Some(known) = self.mounts.iter().find(|known| Arc::ptr_eq(&known.volume, volume)) {
            return Ok(known.clone());
        }
        let mut top = self.walk_to(volume)?;
        if self.clones_mounts
            && (volume.is_remote || !volume.point.is_root())
            && let Ok(clone) = clone_mount(&top)
        {
            top = clone;
            if volume.is_remote {
                self.host.remote.hide_from_recorder(top.as_fd());
            }
        }
        let mount = Rc::new(OpenMount { volume: volume.clone(), top });
        self.mounts.truncate(MAX_OPEN_MOUNTS);
        self.mounts.push(mount.clone());
        Ok(mount)
    }

    pub fn find(
        &mut self,
        volume: &Arc<Volume>,
        path: &FilePath,
        kind: FileKind,
    ) -> Result<PathFd, Skip> {
        let mount = self.enter(volume).map_err(|_| Skip::Unreadable)?;
        PathFd::check(mount.look_up(path), kind)
    }

    /// Opens a regular file on `volume` for reading.
    pub fn open(&mut self, volume: &Arc<Volume>, path: &FilePath) -> Result<(File, Status), Skip> {
        let found = self.find(volume, path, FileKind::Read)?;
        Ok((found.open(&self.host.kernel)?, found.status))
    }

    /// The `f_fsid`, which is the same on every mount of the file system, and on its clones.
    pub fn file_system(&mut self, volume: &Arc<Volume>) -> io::Result<u64> {
        if volume.kind == "overlay"
            && let (Some(device), Some(format)) = (&volume.device, volume.metadata_format)
        {
            let id = format.id(&device.open(&self.host.kernel, OFlags::empty())?);
            return Ok(id.ok_or(io::ErrorKind::InvalidData)?);
        }
        Ok(rustix::fs::fstatvfs(self.enter(volume)?.top())?.f_fsid)
    }

    /// Opens the volume's mount point one name at a time. If a FUSE mount has since covered part of
    /// the path, we notice that before we ask it for a name.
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
        if mount_id.is_some_and(|id| id != volume.mount_id) {
            return Err(io::ErrorKind::NotFound.into());
        }
        Ok(reached)
    }
}

impl OpenMount {
    pub fn top(&self) -> BorrowedFd<'_> {
        self.top.as_fd()
    }

    /// Returns `path` relative to the top of the mount.
    fn relative(&self, path: &FilePath) -> CString {
        let below = path.below(self.volume.point.as_bytes()).filter(|rest| !rest.is_empty());
        CString::new(below.unwrap_or(b".")).unwrap_or_default()
    }

    pub fn look_up(&self, path: &FilePath) -> io::Result<OwnedFd> {
        Ok(openat2(&self.top, self.relative(path), LOOKUP_FLAGS, Mode::empty(), LOOKUP_RESOLVE)?)
    }
}

impl PathFd {
    /// Accepts the result of a look-up only if it is of the expected kind.
    pub fn check(looked_up: io::Result<OwnedFd>, expected: FileKind) -> Result<Self, Skip> {
        let fd = looked_up.map_err(|error| match error.raw_os_error() {
            Some(libc::ELOOP) => Skip::Symlink,
            Some(libc::ENOENT | libc::ENOTDIR | libc::EXDEV) => Skip::Gone,
            _ => Skip::Unreadable,
        })?;
        let status = Status::of(&fd).map_err(|_| Skip::Unreadable)?;
        match (status.kind, expected) {
            (FileType::RegularFile, FileKind::Read | FileKind::Mapped)
            | (FileType::Directory, FileKind::Directory) => Ok(Self { fd, status }),
            (FileType::Symlink, _) => Err(Skip::Symlink),
            _ => Err(Skip::NotRegular),
        }
    }

    /// Reopens the directory through a clone of its mount, in which no other mounts hide its
    /// contents.
    pub fn without_mounts(self) -> io::Result<Self> {
        Ok(Self { fd: clone_mount(&self.fd)?, ..self })
    }

    /// Opens this very file for reading, whatever its path leads to by now.
    pub fn open(&self, kernel: &Kernel) -> Result<File, Skip> {
        kernel.reopen(self.fd.as_fd()).map_err(|_| Skip::Unreadable)
    }
}

fn clone_mount(dir: &OwnedFd) -> io::Result<OwnedFd> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    Ok(open_tree(dir, c"", flags | OpenTreeFlags::AT_EMPTY_PATH)?)
}

/// The names in a directory that has just been opened, as far as they can be read.
pub fn list(dir: &File) -> impl Iterator<Item = (Vec<u8>, FileType)> + use<> {
    let entries = dir.try_clone().ok().and_then(|dir| Dir::new(dir).ok());
    let entries = entries.into_iter().flatten().map_while(Result::ok);
    let named = entries.map(|entry| (entry.file_name().to_bytes().to_vec(), entry.file_type()));
    named.filter(|(name, _)| !matches!(&name[..], b"." | b".."))
}
