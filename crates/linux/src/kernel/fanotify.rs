//! A fanotify group. The recorder uses one to be told of every open, and the gate uses one to hold
//! an exec.

use crate::Host;
use crate::files::lookup::Resolver;
use crate::logging::OrLog;
use crate::mounts::volume::Volume;
use nix::errno::Errno;
use nix::sys::fanotify::{EventFFlags, Fanotify, FanotifyEvent, InitFlags, MarkFlags, MaskFlags};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

pub struct Group(Fanotify);

impl Group {
    /// If `flags` name no class, the group only receives notifications, and no process ever waits
    /// for it.
    pub fn new(flags: InitFlags) -> io::Result<Self> {
        let flags = flags | InitFlags::FAN_CLOEXEC | InitFlags::FAN_NONBLOCK;
        let harmless = EventFFlags::O_NOATIME | EventFFlags::O_NONBLOCK | EventFFlags::O_CLOEXEC;
        let event_flags = EventFFlags::O_RDONLY | EventFFlags::O_LARGEFILE | harmless;
        Ok(Self(Fanotify::init(flags, event_flags)?))
    }

    pub fn adopt(group: OwnedFd) -> Self {
        Self(crate::sys::fanotify::adopt(group))
    }

    /// Returns true if the kernel has permission events. A Raspberry Pi's kernel lacks them: it
    /// creates the group, and refuses only the mark. Debian's kernel marks itself as tainted when
    /// asked, as it does for any such mark.
    pub fn can_hold_execs() -> bool {
        let mark = || {
            let group = Self::new(InitFlags::FAN_CLASS_CONTENT)?;
            // Removing a mark that does not exist makes the kernel validate the event mask, without
            // holding up any process.
            let (remove, execs) = (MarkFlags::FAN_MARK_REMOVE, MaskFlags::FAN_OPEN_EXEC_PERM);
            io::Result::Ok(group.0.mark(remove, execs, rustix::fs::CWD, Some("/"))?)
        };
        !mark().is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL))
    }

    /// Makes every exec of `file` wait. Nobody answers this group: closing it lets them go on.
    pub fn holding_execs_of(file: BorrowedFd) -> io::Result<Self> {
        let group = Self::new(InitFlags::FAN_CLASS_CONTENT | InitFlags::FAN_UNLIMITED_QUEUE)?;
        group.0.mark(MarkFlags::FAN_MARK_ADD, MaskFlags::FAN_OPEN_EXEC_PERM, file, None::<&str>)?;
        Ok(group)
    }

    /// Marks the whole file system: a mark on the mount misses services with their own namespace.
    pub fn watch(&self, host: &Host, volume: &Arc<Volume>, events: MaskFlags) -> io::Result<()> {
        let mount = Resolver::new(host).enter(volume)?;
        let flags = MarkFlags::FAN_MARK_ADD | MarkFlags::FAN_MARK_FILESYSTEM;
        match self.0.mark(flags, events, mount.top(), Some(".")) {
            // The mount is a single file that has been bind-mounted, so there is no file system of
            // its own to watch.
            Err(Errno::ENOTDIR) => Ok(()),
            result => Ok(result?),
        }
    }

    pub fn stop_watching(&self) {
        self.flush(MarkFlags::FAN_MARK_FILESYSTEM);
    }

    /// Stops these events for `file`. The kernel lifts that when the file is written, unless
    /// `flags` say otherwise.
    pub fn ignore(&self, file: BorrowedFd, events: MaskFlags, flags: MarkFlags) -> nix::Result<()> {
        let flags = flags | MarkFlags::FAN_MARK_ADD | MarkFlags::FAN_MARK_IGNORED_MASK;
        self.0.mark(flags, events, file, None::<&str>)
    }

    /// Stops the events for opens through the mount whose top this is.
    pub(crate) fn ignore_mount(&self, top: BorrowedFd) -> nix::Result<()> {
        let ignore = MarkFlags::FAN_MARK_IGNORED_MASK | MarkFlags::FAN_MARK_IGNORED_SURV_MODIFY;
        let flags = MarkFlags::FAN_MARK_ADD | MarkFlags::FAN_MARK_MOUNT | ignore;
        self.0.mark(flags, MaskFlags::FAN_OPEN, top, Some("."))
    }

    pub fn stop_ignoring(&self) {
        self.flush(MarkFlags::empty());
    }

    /// Reads one batch of events. Fails with `EAGAIN` if none is waiting.
    pub fn read(&self) -> nix::Result<Vec<FanotifyEvent>> {
        self.0.read_events()
    }

    /// How many events wait to be read.
    pub fn backlog(&self) -> u64 {
        let event_bytes = size_of::<libc::fanotify_event_metadata>() as u64;
        rustix::io::ioctl_fionread(&self.0).unwrap_or(0) / event_bytes
    }

    fn flush(&self, kind: MarkFlags) {
        let flags = MarkFlags::FAN_MARK_FLUSH | kind;
        self.0.mark(flags, MaskFlags::empty(), &self.0, None::<&str>).or_log("flush marks");
    }
}

impl AsFd for Group {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
