//! Opens a file for a move, which needs write access, without making any program fail to start.
//!
//! An exec of a file that is open for writing fails. So an exec of a program that we hold is made
//! to wait, for the few milliseconds of its move, and one that is running is left alone.

use crate::apps::identity::is_loader;
use crate::host::Host;
use crate::plan::path::FilePath;
use crate::sys::exchange::is_only_open;
use nix::sys::fanotify::{EventFFlags, Fanotify, InitFlags, MarkFlags, MaskFlags};
use rustix::fs::{IFlags, OFlags, ioctl_getflags};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;

const EXTENTS: u32 = 0x8_0000;
const VERITY: u32 = 0x10_0000;
const ENCRYPTED: u32 = 0x800;
const INLINE: u32 = 0x1000_0000;
const DAX: u32 = 0x200_0000;

/// Why a file stays where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Running,
    Protected,
    Unsupported,
    Changing,
    OutOfTime,
}

pub struct Writable {
    /// Closed first, here and at a kill, so that no exec is let go while it would still fail.
    pub file: File,
    _gate: Option<Fanotify>,
}

impl Reason {
    pub fn text(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Protected => "immutable, append-only or under verity",
            Self::Unsupported => "refused by the kernel",
            Self::Changing => "changed meanwhile",
            Self::OutOfTime => "out of time",
        }
    }
}

/// Says beforehand whether `open` would refuse. `file` must be our only open of it.
pub fn check(file: &File, path: &FilePath) -> Result<(), Reason> {
    let flags = ioctl_getflags(file).map_err(|_| Reason::Unsupported)?;
    if flags.intersects(IFlags::IMMUTABLE | IFlags::APPEND) || flags.bits() & VERITY != 0 {
        return Err(Reason::Protected);
    }
    if flags.bits() & (EXTENTS | ENCRYPTED | INLINE | DAX) != EXTENTS
        || flags.contains(IFlags::JOURNALING)
    {
        return Err(Reason::Unsupported);
    }
    // Some systems mark their libraries as executable, though nothing starts them.
    let name = path.as_path().file_name().unwrap_or_default().to_string_lossy();
    let is_library = (name.ends_with(".so") || name.contains(".so.")) && !is_loader(path);
    // An exec that is past the gate already has the file open.
    let is_free = !is_program(file) || is_library || is_only_open(file.as_fd());
    is_free.then_some(()).ok_or(Reason::Running)
}

pub fn open(host: &Host, file: &File, path: &FilePath) -> Result<Writable, Reason> {
    let gate = is_program(file).then(|| gate(file).map_err(|_| Reason::Running)).transpose()?;
    check(file, path)?;
    match host.kernel.reopen_as(file.as_fd(), OFlags::RDWR) {
        Ok(file) => Ok(Writable { file, _gate: gate }),
        Err(error) if error.raw_os_error() == Some(libc::ETXTBSY) => Err(Reason::Running),
        Err(_) => Err(Reason::Unsupported),
    }
}

fn is_program(file: &File) -> bool {
    !file.metadata().is_ok_and(|status| status.permissions().mode() & 0o111 == 0)
}

/// Nobody answers this group: closing it lets every waiting exec go on.
fn gate(file: &File) -> nix::Result<Fanotify> {
    let flags =
        InitFlags::FAN_CLASS_CONTENT | InitFlags::FAN_CLOEXEC | InitFlags::FAN_UNLIMITED_QUEUE;
    let group = Fanotify::init(flags, EventFFlags::O_RDONLY)?;
    group.mark(MarkFlags::FAN_MARK_ADD, MaskFlags::FAN_OPEN_EXEC_PERM, file, None::<&str>)?;
    Ok(group)
}
