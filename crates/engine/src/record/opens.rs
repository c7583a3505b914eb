//! The fanotify group that reports every file that is opened or written.

use super::openers::Openers;
use linux::Host;
use linux::kernel::fanotify::Group;
use linux::logging::OrLog;
use linux::mounts::volume::Volume;
use linux::sync::lock;
use nix::errno::Errno;
use nix::sys::fanotify::{InitFlags, MarkFlags, MaskFlags};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

/// A drain ends after this many reads even in a storm, so that its caller can go on.
const MAX_READS_PER_DRAIN: usize = 2000;
/// The most events that may be queued. They wait in kernel memory, which cannot be reclaimed.
const MAX_BACKLOG: u64 = 250_000;
/// The kernel walks the whole queue to count it, so that is done only once in this many reads.
const READS_PER_COUNT: usize = 64;

pub struct Opens {
    group: Arc<Group>,
    /// The ids of this process and of the one that it took over from. Their opens are not part of
    /// the boot.
    own_pids: [i32; 2],
    pub(super) openers: Mutex<Openers>,
    was_overrun: AtomicBool,
}

pub struct Open<'a> {
    pub file: BorrowedFd<'a>,
    pub pid: i32,
    /// The kernel merges events, so `is_open` and `is_write` can both be true.
    pub is_open: bool,
    pub is_write: bool,
}

impl Opens {
    pub fn new() -> io::Result<Self> {
        let group = Group::new(InitFlags::FAN_UNLIMITED_QUEUE | InitFlags::FAN_UNLIMITED_MARKS)?;
        Ok(Self::of(group, std::process::id().cast_signed()))
    }

    pub(crate) fn adopt(group: OwnedFd, previous_pid: i32) -> Self {
        Self::of(Group::adopt(group), previous_pid)
    }

    fn of(group: Group, previous_pid: i32) -> Self {
        let own_pids = [std::process::id().cast_signed(), previous_pid];
        Self {
            group: Arc::new(group),
            own_pids,
            openers: Mutex::new(Openers::All),
            was_overrun: AtomicBool::new(false),
        }
    }

    pub(crate) fn restricted_to(self, openers: Openers) -> Self {
        Self { openers: Mutex::new(openers), ..self }
    }

    pub fn watch(&self, host: &Host, volume: &Arc<Volume>) -> io::Result<()> {
        let events = MaskFlags::FAN_OPEN | MaskFlags::FAN_MODIFY | MaskFlags::FAN_ONDIR;
        host.remote.spare_recorder(&self.group);
        self.group.watch(host, volume, events)
    }

    pub(super) fn stop_watching(&self) {
        self.group.stop_watching();
    }

    /// Returns true if opens were lost, because they came faster than we could read them or we ran
    /// out of memory or descriptors.
    pub(super) fn was_overrun(&self) -> bool {
        self.was_overrun.load(Relaxed)
    }

    /// Calls `take` for each file that other processes have opened or written since the last call.
    pub fn read(&self, mut take: impl FnMut(Open)) {
        for reads in 1..=MAX_READS_PER_DRAIN {
            match self.group.read() {
                Ok(events) => {
                    for event in &events {
                        let pid = event.pid();
                        if let Some(file) = event.fd()
                            && !self.own_pids.contains(&pid)
                            && lock(&self.openers).contains(pid)
                        {
                            let is_write = event.mask().contains(MaskFlags::FAN_MODIFY);
                            let is_open = event.mask().contains(MaskFlags::FAN_OPEN);
                            take(Open { file, pid, is_open, is_write });
                        }
                    }
                }
                Err(Errno::EAGAIN) => return,
                Err(error @ (Errno::ENOMEM | Errno::EMFILE | Errno::ENFILE)) => {
                    self.was_overrun.store(true, Relaxed);
                    log::warn!("some opens are not seen: {error}");
                }
                // The kernel could not open one event's file, and has dropped that event.
                Err(error) => log::debug!("an open was lost: {error}"),
            }
            if reads % READS_PER_COUNT == 0 && self.group.backlog() > MAX_BACKLOG {
                self.stop_watching();
                self.was_overrun.store(true, Relaxed);
                log::warn!(
                    "files are opened faster than we can follow, so later ones are not seen"
                );
            }
        }
    }

    /// Mutes the opens of this file until it is written.
    pub(crate) fn ignore_for_now(&self, file: BorrowedFd) {
        self.group
            .ignore(file, MaskFlags::FAN_OPEN, MarkFlags::FAN_MARK_EVICTABLE)
            .or_log("mute a file");
    }

    /// Mutes further events of this kind on this file, which spares the boot their cost.
    pub(super) fn ignore(&self, open: &Open) {
        let writes = if open.is_write { MaskFlags::FAN_MODIFY } else { MaskFlags::empty() };
        let opens = if open.is_open { MaskFlags::FAN_OPEN } else { MaskFlags::empty() };
        let ignore = |flags| {
            let flags = flags | MarkFlags::FAN_MARK_IGNORED_SURV_MODIFY;
            self.group.ignore(open.file, opens | writes, flags)
        };
        // Before Linux 5.19 no mark is evictable, and each keeps its inode in memory.
        ignore(MarkFlags::FAN_MARK_EVICTABLE)
            .or_else(|_| ignore(MarkFlags::empty()))
            .or_log("mute a file");
    }
}

impl AsFd for Opens {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.group.as_fd()
    }
}
