//! Hears of every file that is opened or written, through fanotify.

use super::Recording;
use super::journal::SeenFile;
use super::resolve::resolve;
use crate::host::Host;
use crate::host::lookup::{Status, Visitor};
use crate::host::volume::Volume;
use crate::plan::trace::Kind;
use crate::sync::lock;
use nix::errno::Errno;
use nix::sys::fanotify::{EventFFlags, Fanotify, InitFlags, MarkFlags, MaskFlags};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::FileType;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

/// A drain ends after this many reads even in a storm, so that its caller can go on.
const MOST_READS_PER_DRAIN: usize = 2000;
const GATHERING: Duration = Duration::from_millis(8);

pub struct Opens {
    group: Fanotify,
    /// This process and the one that it took over from. Their opens are not the boot's.
    own_pids: [i32; 2],
}

impl Opens {
    pub fn new() -> io::Result<Self> {
        let unlimited = InitFlags::FAN_UNLIMITED_QUEUE | InitFlags::FAN_UNLIMITED_MARKS;
        let flags = InitFlags::FAN_CLOEXEC | InitFlags::FAN_NONBLOCK | unlimited;
        let harmless = EventFFlags::O_NOATIME | EventFFlags::O_NONBLOCK | EventFFlags::O_CLOEXEC;
        let group =
            Fanotify::init(flags, EventFFlags::O_RDONLY | EventFFlags::O_LARGEFILE | harmless)?;
        Ok(Self { group, own_pids: [std::process::id() as i32; 2] })
    }

    pub fn adopt(group: OwnedFd, previous_pid: i32) -> Self {
        let own_pids = [std::process::id() as i32, previous_pid];
        Self { group: crate::sys::fanotify::adopt(group), own_pids }
    }

    /// Marks the whole file system: a mark on the mount misses services with their own namespace.
    pub fn watch(&self, host: &Host, volume: &Arc<Volume>) -> io::Result<()> {
        let entered = Visitor::new(host).enter(volume)?;
        let flags = MarkFlags::FAN_MARK_ADD | MarkFlags::FAN_MARK_FILESYSTEM;
        let events = MaskFlags::FAN_OPEN | MaskFlags::FAN_MODIFY | MaskFlags::FAN_ONDIR;
        match self.group.mark(flags, events, entered.top(), Some(".")) {
            // A single file that is bound into place.
            Err(Errno::ENOTDIR) => Ok(()),
            result => Ok(result?),
        }
    }

    pub(super) fn stop_watching(&self) {
        let flags = MarkFlags::FAN_MARK_FLUSH | MarkFlags::FAN_MARK_FILESYSTEM;
        self.group.mark(flags, MaskFlags::empty(), &self.group, None::<&str>).ok();
    }

    /// Gives `take` each file that others have opened, or (true) written, since the last call.
    pub fn read(&self, mut take: impl FnMut(BorrowedFd, bool)) {
        for _ in 0..MOST_READS_PER_DRAIN {
            match self.group.read_events() {
                Ok(events) => {
                    for event in events.iter().filter(|event| !self.own_pids.contains(&event.pid()))
                    {
                        let written = event.mask().contains(MaskFlags::FAN_MODIFY);
                        event.fd().inspect(|&file| take(file, written));
                    }
                }
                Err(Errno::EAGAIN) => return,
                // The kernel could not open one event's file, and has dropped that event.
                Err(error) => log::debug!("an open was lost: {error}"),
            }
        }
    }

    /// Hears of no more opens of this file until it is written.
    pub fn ignore_for_now(&self, file: BorrowedFd) {
        let flags = MarkFlags::FAN_MARK_ADD | MarkFlags::FAN_MARK_IGNORED_MASK;
        let flags = flags | MarkFlags::FAN_MARK_EVICTABLE;
        self.group.mark(flags, MaskFlags::FAN_OPEN, file, None::<&str>).ok();
    }

    /// Spares the boot the cost of an event each time that it opens or writes this file again.
    fn ignore(&self, file: BorrowedFd, events: MaskFlags) {
        let flags = MarkFlags::FAN_MARK_ADD
            | MarkFlags::FAN_MARK_IGNORED_MASK
            | MarkFlags::FAN_MARK_IGNORED_SURV_MODIFY;
        let mark = |flags| self.group.mark(flags, events, file, None::<&str>);
        // Before Linux 5.19 a mark keeps its inode in memory.
        mark(flags | MarkFlags::FAN_MARK_EVICTABLE).or_else(|_| mark(flags)).ok();
    }
}

impl AsFd for Opens {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.group.as_fd()
    }
}

/// Takes events in as they come, since even an unread one makes `umount` fail.
pub(super) fn listen(recording: &Recording, stop: &OwnedFd) {
    loop {
        let mut sources = [stop.as_fd(), recording.opens.as_fd()]
            .map(|source| PollFd::from_borrowed_fd(source, PollFlags::IN));
        poll(&mut sources, None).ok();
        if !sources[0].revents().is_empty() {
            return;
        }
        drain(recording);
        // Waking for each open costs more than the open, and the root is never unmounted in a boot.
        if lock(&recording.volumes).iter().all(|volume| volume.point.is_root()) {
            std::thread::sleep(GATHERING);
        }
    }
}

pub(super) fn drain(recording: &Recording) {
    let _only_one = lock(&recording.draining);
    let mut visitor = Visitor::new(&recording.host);
    recording.opens.read(|file, written| take_in(recording, &mut visitor, file, written));
}

pub(super) fn take_in(
    recording: &Recording,
    visitor: &mut Visitor,
    file: BorrowedFd,
    written: bool,
) {
    let Ok(status) = Status::of(file) else { return };
    let mut journal = lock(&recording.journal);
    if journal.is_full(recording.most_files) {
        recording.opens.stop_watching();
        return log::warn!("too many files were opened, so later ones are not recorded");
    }
    let is_new = !written && journal.is_new(&status.key());
    if written {
        journal.written.insert(status.key());
    }
    drop(journal);
    let writes = if written { MaskFlags::FAN_MODIFY } else { MaskFlags::empty() };
    recording.opens.ignore(file, MaskFlags::FAN_OPEN | writes);
    if !is_new || status.links == 0 {
        return;
    }
    let volumes = lock(&recording.volumes).clone();
    let Some((path, volume)) = resolve(&recording.host, &volumes, visitor, file, &status) else {
        return;
    };
    if !recording.settings.excludes(&path) {
        let kind = if status.kind == FileType::Directory { Kind::Folder } else { Kind::Read };
        let encrypted = status.encrypted || volume.device.as_ref().is_some_and(|at| at.encrypted);
        let seen = SeenFile::new(path, kind, &status, encrypted, recording.clock.now_ms());
        let work_ms = recording.clock.work_ms();
        lock(&recording.journal).add(seen, work_ms);
    }
}
