//! A fanotify group that is only told of events: nobody ever waits for it.

use super::Host;
use super::lookup::Resolver;
use super::volume::Volume;
use nix::errno::Errno;
use nix::sys::fanotify::{EventFFlags, Fanotify, FanotifyEvent, InitFlags, MarkFlags, MaskFlags};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

pub struct Group(Fanotify);

impl Group {
    pub fn new(limits: InitFlags) -> io::Result<Self> {
        let flags = InitFlags::FAN_CLOEXEC | InitFlags::FAN_NONBLOCK | limits;
        let harmless = EventFFlags::O_NOATIME | EventFFlags::O_NONBLOCK | EventFFlags::O_CLOEXEC;
        Ok(Self(Fanotify::init(
            flags,
            EventFFlags::O_RDONLY | EventFFlags::O_LARGEFILE | harmless,
        )?))
    }

    pub fn adopt(group: OwnedFd) -> Self {
        Self(crate::sys::fanotify::adopt(group))
    }

    /// Marks the whole file system: a mark on the mount misses services with their own namespace.
    pub fn watch(&self, host: &Host, volume: &Arc<Volume>, events: MaskFlags) -> io::Result<()> {
        let entered = Resolver::new(host).enter(volume)?;
        let flags = MarkFlags::FAN_MARK_ADD | MarkFlags::FAN_MARK_FILESYSTEM;
        match self.0.mark(flags, events, entered.top(), Some(".")) {
            // A single file that is bound into place.
            Err(Errno::ENOTDIR) => Ok(()),
            result => Ok(result?),
        }
    }

    pub fn stop_watching(&self) {
        self.flush(MarkFlags::FAN_MARK_FILESYSTEM);
    }

    /// Hears of these events on `file` no more, until it is written unless `flags` say otherwise.
    pub fn ignore(&self, file: BorrowedFd, events: MaskFlags, flags: MarkFlags) -> nix::Result<()> {
        let flags = flags | MarkFlags::FAN_MARK_ADD | MarkFlags::FAN_MARK_IGNORED_MASK;
        self.0.mark(flags, events, file, None::<&str>)
    }

    pub fn stop_ignoring(&self) {
        self.flush(MarkFlags::empty());
    }

    /// One batch, or `EAGAIN` if there is none.
    pub fn read(&self) -> nix::Result<Vec<FanotifyEvent>> {
        self.0.read_events()
    }

    /// How many events wait to be read.
    pub fn backlog(&self) -> u64 {
        let event_bytes = size_of::<libc::fanotify_event_metadata>() as u64;
        rustix::io::ioctl_fionread(&self.0).unwrap_or(0) / event_bytes
    }

    fn flush(&self, kind: MarkFlags) {
        self.0
            .mark(MarkFlags::FAN_MARK_FLUSH | kind, MaskFlags::empty(), &self.0, None::<&str>)
            .ok();
    }
}

impl AsFd for Group {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
