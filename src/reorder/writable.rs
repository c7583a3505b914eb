//! Opens a file for a move, which needs write access, without making any program fail to start.
//!
//! An exec of a file that is open for writing fails. So an exec of a program that we hold is made
//! to wait, for the few milliseconds of its move, and one that is running is left alone.

use crate::apps::identity::is_loader;
use linux::Host;
use linux::kernel::fanotify::Group;
use linux::sys::exchange::{Lease, has_undisputed_read_lease, set_lease};
use model::plan::path::FilePath;
use nix::errno::Errno;
use rustix::fs::{IFlags, OFlags, ioctl_getflags};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;

// Inode flags that rustix has no names for.
const EXTENTS: u32 = 0x8_0000;
const VERITY: u32 = 0x10_0000;
const ENCRYPTED: u32 = 0x800;
const INLINE: u32 = 0x1000_0000;
const DAX: u32 = 0x200_0000;

/// Why a file stays where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Unmovable {
    Running,
    CannotHoldExecs,
    Protected,
    Pinned,
    NotCopiedOnWrite,
    Unsupported,
    Changing,
    OutOfTime,
}

pub(crate) struct WritableFile {
    /// The file is closed before the group, also when we are killed. Otherwise a held exec could go
    /// on while it would still fail.
    pub file: File,
    _held_execs: Option<Group>,
}

impl Unmovable {
    /// Tells the kernel's refusal to move one file from an error that must end the run.
    pub(super) fn of_refusal(error: io::Error) -> io::Result<Self> {
        match error.raw_os_error() {
            Some(libc::EBUSY | libc::EINVAL | libc::ENODATA | libc::ESTALE | libc::EAGAIN) => {
                Ok(Self::Changing)
            }
            Some(libc::EOPNOTSUPP | libc::EPERM | libc::ETXTBSY | libc::EXDEV) => {
                Ok(Self::Unsupported)
            }
            _ => Err(error),
        }
    }

    pub(crate) fn text(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::CannotHoldExecs => {
                "programs, as the kernel lacks CONFIG_FANOTIFY_ACCESS_PERMISSIONS"
            }
            Self::Protected => "immutable, append-only or under verity",
            Self::Pinned => "known by block address",
            Self::NotCopiedOnWrite => "marked not to be copied on write",
            Self::Unsupported => "refused by the kernel",
            Self::Changing => "changed meanwhile",
            Self::OutOfTime => "out of time",
        }
    }
}

/// The file's inode flags, unless they rule out any kind of move.
pub(super) fn flags_of(file: &File) -> Result<IFlags, Unmovable> {
    let flags = ioctl_getflags(file).map_err(|_| Unmovable::Unsupported)?;
    if flags.intersects(IFlags::IMMUTABLE | IFlags::APPEND) || flags.bits() & VERITY != 0 {
        return Err(Unmovable::Protected);
    }
    if flags.bits() & (ENCRYPTED | DAX) != 0 { Err(Unmovable::Unsupported) } else { Ok(flags) }
}

/// Says beforehand whether `open` would refuse. `file` must be our only open of it.
pub(crate) fn check(file: &File, path: &FilePath) -> Result<(), Unmovable> {
    let flags = flags_of(file)?;
    if flags.bits() & (EXTENTS | INLINE) != EXTENTS || flags.contains(IFlags::JOURNALING) {
        return Err(Unmovable::Unsupported);
    }
    // Some systems mark their libraries as executable, though nothing starts them.
    let name = path.as_path().file_name().unwrap_or_default().to_string_lossy();
    let is_library = (name.ends_with(".so") || name.contains(".so.")) && !is_loader(path);
    // An exec that began before we held them back already has the file open.
    if is_program(file) && !is_library && !is_only_open(file) {
        return Err(Unmovable::Running);
    }
    Ok(())
}

/// Opens the file for writing. This ends the lease that `hold_writers` took, since that would keep
/// us out too.
pub(crate) fn open(host: &Host, file: &File, path: &FilePath) -> Result<WritableFile, Unmovable> {
    let mut held_execs = None;
    if is_program(file) {
        held_execs = Some(Group::holding_execs_of(file.as_fd()).map_err(|_| Unmovable::Running)?);
    }
    check(file, path)?;
    // This fails if there is no lease to end.
    _ = set_lease(file.as_fd(), Lease::None);
    match host.kernel.reopen_as(file.as_fd(), OFlags::RDWR) {
        Ok(file) => Ok(WritableFile { file, _held_execs: held_execs }),
        Err(error) if error.raw_os_error() == Some(libc::ETXTBSY) => Err(Unmovable::Running),
        Err(_) => Err(Unmovable::Unsupported),
    }
}

/// Makes whoever opens the file for writing wait until `file` is closed. It fails if someone has it
/// open so already.
pub(super) fn hold_writers(file: &File) -> Result<(), Unmovable> {
    set_lease(file.as_fd(), Lease::Read).map_err(|error| match error {
        Errno::EAGAIN => Unmovable::Changing,
        _ => Unmovable::Unsupported,
    })
}

/// Returns true if a process is waiting to write to a file that `hold_writers` holds.
pub(super) fn is_writer_waiting(file: &File) -> bool {
    !has_undisputed_read_lease(file.as_fd())
}

fn is_only_open(file: &File) -> bool {
    [Lease::Write, Lease::None].into_iter().all(|lease| set_lease(file.as_fd(), lease).is_ok())
}

pub(super) fn is_program(file: &File) -> bool {
    !file.metadata().is_ok_and(|status| status.permissions().mode() & 0o111 == 0)
}
