//! Learns which pages of which files a boot uses, and when it first does.
//!
//! The kernel has no cheap event for "this page was used", so the recorder works in two steps.
//! fanotify reports each file that is opened, and the `listener` thread adds it to a table. The
//! `sampler` thread then asks the `probe`, again and again, which pages of those files carry the
//! kernel's marks of use. A page that we prefetched and nobody read has no such mark.
//!
//! Some use leaves no mark, or the marked pages leave memory. `drops` sees them go, and `last_pass`
//! weighs that and other such evidence.
//!
//! Opens do not show everything either. At the end of a recording, `metadata` and `lookups` find the
//! directories and inodes that the boot needed without opening them. `stalls` measures how long the
//! boot waited for the disk, and `self_test` checks that the probe works on this kernel.

pub mod descendants;
mod drops;
pub mod file;
pub mod files;
pub(crate) mod last_pass;
pub mod limits;
mod listener;
pub mod lookups;
pub mod metadata;
pub mod openers;
pub mod opens;
pub mod probe;
mod reopen;
pub mod resolve;
mod sampler;
pub mod self_test;
mod stalls;

use crate::clock::Clock;
use crate::settings::Settings;
use drops::DropWatch;
use files::FileTable;
use last_pass::RunFacts;
use limits::RecordingLimits;
use linux::Host;
use linux::files::status::{FileKey, Status};
use linux::logging::OrLog;
use linux::mounts::volume::{Volume, Volumes};
use linux::sync::{join, lock};
use linux::sys::process::set_idle;
use listener::OpenHandler;
use model::plan::path::FilePath;
use model::units::Millis;
use openers::Openers;
use opens::{Open, Opens};
use probe::Probe;
use rustix::event::{EventfdFlags, eventfd};
use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

/// When the phase changes, the boot waits while this many files are sampled. The others are sampled
/// in the background.
const SAMPLED_AT_ONCE: usize = 24;

/// What the listener, the sampler and their owner share.
struct RecorderState {
    host: Arc<Host>,
    settings: Arc<Settings>,
    clock: Arc<Clock>,
    opens: Opens,
    /// The listener holds this lock for as long as it waits.
    drops: Mutex<Option<DropWatch>>,
    limits: Mutex<RecordingLimits>,
    /// True once a user's process or file has been seen.
    has_users: AtomicBool,
    /// This lock is held while events are handled, so that no event is half handled when `drain`
    /// returns.
    draining: Mutex<()>,
    volumes: Mutex<Arc<Volumes>>,
    /// The files that the watched volumes are mounted from.
    images: Mutex<HashSet<FileKey>>,
    table: Mutex<FileTable>,
    /// Only one thread probes at a time, because two would mistake each other's mappings for use.
    probe: Mutex<Probe>,
}

pub(crate) struct Recorder {
    state: Arc<RecorderState>,
    /// An eventfd that becomes readable when the threads are to end.
    stop: Arc<OwnedFd>,
    listener: Option<JoinHandle<()>>,
    sampler: Option<JoinHandle<()>>,
    samples_when_idle: bool,
}

impl RecorderState {
    fn is_made_meanwhile(&self, status: &Status) -> bool {
        status.born_ns.is_some_and(|born| self.clock.dates_ns().contains(&born))
    }

    fn volumes(&self) -> Arc<Volumes> {
        lock(&self.volumes).clone()
    }
}

impl Recorder {
    /// Creates the recorder without its threads. From the first `watch` on, the kernel queues the
    /// events until `run` is called.
    pub fn new(
        host: &Arc<Host>,
        settings: &Arc<Settings>,
        clock: &Arc<Clock>,
        opens: Opens,
        table: FileTable,
        limits: RecordingLimits,
    ) -> io::Result<Self> {
        let state = Arc::new(RecorderState {
            host: host.clone(),
            settings: settings.clone(),
            clock: clock.clone(),
            opens,
            drops: Mutex::new(DropWatch::start(&host.kernel)),
            limits: Mutex::new(limits),
            has_users: AtomicBool::new(false),
            draining: Mutex::default(),
            volumes: Mutex::default(),
            images: Mutex::default(),
            table: Mutex::new(table),
            probe: Mutex::new(Probe::new(&host.kernel)?),
        });
        let stop = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        Ok(Self { state, stop, listener: None, sampler: None, samples_when_idle: false })
    }

    /// Sets the mounts by which opened files get their names.
    pub(crate) fn set_volumes(&self, volumes: &Arc<Volumes>) {
        *lock(&self.state.volumes) = volumes.clone();
    }

    pub fn watch(&self, volume: &Arc<Volume>) {
        let point = &volume.point;
        lock(&self.state.table).mount_points.insert(point.clone());
        lock(&self.state.images).extend(volume.image.iter().map(|(_, key)| *key));
        if let Err(error) = self.state.opens.watch(&self.state.host, volume)
            && error.kind() != io::ErrorKind::NotFound
        {
            log::warn!("fanotify cannot watch {point}, so it is not recorded: {error}");
        }
    }

    /// Starts the threads. Without a replay, the sampler runs only on an idle CPU. Beside a replay
    /// it must not be starved, because it may hold the `mmap` lock that replay needs.
    pub fn run(&mut self, is_beside_replay: bool) -> io::Result<()> {
        self.stop = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        self.listener = Some(self.spawn("listener", listener::run)?);
        self.sampler = Some(self.spawn("sampler", sampler::run)?);
        self.samples_when_idle = !is_beside_replay;
        self.let_sampler_idle(true);
        Ok(())
    }

    pub fn pause(&mut self) {
        self.let_sampler_idle(false);
        rustix::io::write(&self.stop, &1u64.to_ne_bytes()).or_log("stop the recorder");
        for thread in [self.listener.take(), self.sampler.take()].into_iter().flatten() {
            join(thread);
        }
    }

    /// Calls `begin`, which marks the new phase and returns its start. Pending opens and samples
    /// are handled around that call, so that earlier use is counted in the old phase.
    pub(crate) fn between_phases(&self, begin: impl FnOnce() -> Millis) {
        // The sampler may hold a lock that the boot now waits for.
        self.let_sampler_idle(false);
        listener::drain(&self.state);
        let start = begin();
        // Each sample of a remote file would hold the boot for a round trip.
        let at_once = if self.state.volumes().has_remote() { 0 } else { SAMPLED_AT_ONCE };
        let latest = lock(&self.state.table).take_latest(at_once);
        sampler::sample_all(&self.state, &latest, start);
        self.let_sampler_idle(true);
    }

    /// Records a file that was opened before the recorder began.
    pub fn include(&self, file: BorrowedFd) {
        OpenHandler::new(&self.state).handle(&Open {
            file,
            pid: 0,
            is_open: true,
            is_write: false,
        });
    }

    /// The files opened so far, in order.
    pub fn opened(&self) -> Vec<FilePath> {
        listener::drain(&self.state);
        let table = lock(&self.state.table);
        table.files.iter().map(|file| file.path.clone()).collect()
    }

    /// The table and the fanotify group, with which another process can carry on. Pause first.
    pub fn snapshot(&self) -> (FileTable, BorrowedFd<'_>) {
        (lock(&self.state.table).clone(), self.state.opens.as_fd())
    }

    /// Returns true if only the opens of certain processes are recorded.
    pub(crate) fn is_restricted(&self) -> bool {
        matches!(*lock(&self.state.opens.openers), Openers::Only(_))
    }

    pub fn has_page_flags(&self) -> bool {
        lock(&self.state.probe).has_page_flags()
    }

    /// Returns true if events were lost, so that a file may have been used without being recorded.
    pub(crate) fn was_overrun(&self) -> bool {
        self.state.opens.was_overrun()
    }

    /// Samples every file a last time, and drops those that changed.
    pub fn finish(mut self, trust_flags: bool, facts: &RunFacts) -> FileTable {
        self.pause();
        listener::drain(&self.state);
        self.state.opens.stop_watching();
        listener::close_in_background(lock(&self.state.drops).take());
        if !trust_flags {
            lock(&self.state.probe).fall_back();
        }
        linux::sys::lru::drain_all_processors();
        last_pass::run(&self.state, facts);
        let mut table = std::mem::take(&mut *lock(&self.state.table));
        let mut limits = lock(&self.state.limits);
        table.files.retain(|file| !file.changed);
        let unchanged = table.files.len();
        table.files.retain(|file| limits.take_ranges(file.opener, file.uses.len()));
        if table.files.len() < unchanged {
            log::warn!("files were read in too many pieces, so not all of them are recorded");
        }
        table
    }

    fn spawn(&self, name: &str, run: fn(&RecorderState, &OwnedFd)) -> io::Result<JoinHandle<()>> {
        let (state, stop) = (self.state.clone(), self.stop.clone());
        thread::Builder::new().name(name.into()).spawn(move || run(&state, &stop))
    }

    fn let_sampler_idle(&self, may_idle: bool) {
        if self.samples_when_idle
            && let Some(sampler) = &self.sampler
        {
            set_idle(sampler, may_idle);
        }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.pause();
    }
}
