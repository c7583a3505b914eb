//! Learns which pages of which files a boot uses, and when it first does.

pub mod journal;
pub mod limits;
mod listener;
pub mod metadata;
pub mod opens;
pub mod probe;
pub mod resolve;
mod sampler;
pub mod seen;
mod stalls;

use crate::clock::Clock;
use crate::host::Host;
use crate::host::volume::{Volume, Volumes};
use crate::plan::path::FilePath;
use crate::record::limits::RecordingLimits;
use crate::settings::Settings;
use crate::sync::lock;
use crate::sys::process::set_idle;
use journal::Journal;
use listener::Intake;
use opens::{Open, Opens};
use probe::Probe;
use rustix::event::{EventfdFlags, eventfd};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

/// At a change of phase the boot waits for this many files to be sampled; the rest follow.
const SAMPLED_AT_ONCE: usize = 24;

/// What the listener, the sampler and their owner share.
pub struct Recording {
    host: Arc<Host>,
    settings: Arc<Settings>,
    clock: Arc<Clock>,
    opens: Opens,
    allowance: Mutex<RecordingLimits>,
    /// A user's process or file has been seen.
    has_users: AtomicBool,
    /// Held while events are taken in, so that a drain that returns has left none half done.
    draining: Mutex<()>,
    volumes: Mutex<Arc<Volumes>>,
    journal: Mutex<Journal>,
    /// One at a time: two probes would take each other's mappings for use.
    probe: Mutex<Probe>,
}

pub struct Recorder {
    shared: Arc<Recording>,
    /// Readable once the threads are to end.
    stop: Arc<OwnedFd>,
    /// The sampler is the last.
    threads: Vec<JoinHandle<()>>,
    samples_when_idle: bool,
}

impl Recorder {
    /// Events queue up in the kernel from the first `watch`, and are read once `run` is called.
    pub fn new(
        host: &Arc<Host>,
        settings: &Arc<Settings>,
        clock: &Arc<Clock>,
        opens: Opens,
        journal: Journal,
        allowance: RecordingLimits,
    ) -> io::Result<Self> {
        let shared = Recording {
            host: host.clone(),
            settings: settings.clone(),
            clock: clock.clone(),
            opens,
            allowance: Mutex::new(allowance),
            has_users: AtomicBool::new(false),
            draining: Mutex::default(),
            volumes: Mutex::default(),
            journal: Mutex::new(journal),
            probe: Mutex::new(Probe::new(&host.kernel)?),
        };
        let stop = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        Ok(Self { shared: Arc::new(shared), stop, threads: Vec::new(), samples_when_idle: false })
    }

    /// The mounts by which opened files get their names.
    pub fn set_volumes(&self, volumes: &Arc<Volumes>) {
        *lock(&self.shared.volumes) = volumes.clone();
    }

    pub fn watch(&self, volume: &Arc<Volume>) {
        let point = &volume.point;
        lock(&self.shared.journal).mount_points.insert(point.clone());
        match self.shared.opens.watch(&self.shared.host, volume) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                log::warn!("fanotify cannot watch {point}, so it is not recorded: {error}");
            }
            _ => {}
        }
    }

    /// Beside a replay the sampler must not be starved, since both need our address space's lock.
    pub fn run(&mut self, is_beside_replay: bool) -> io::Result<()> {
        self.stop = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        let jobs =
            [("listener", listener::listen as fn(&_, &_)), ("sampler", sampler::keep_sampling)];
        for (name, job) in jobs {
            let (shared, stop) = (self.shared.clone(), self.stop.clone());
            self.threads
                .push(thread::Builder::new().name(name.into()).spawn(move || job(&shared, &stop))?);
        }
        self.samples_when_idle = !is_beside_replay;
        self.let_sampler_idle(true);
        Ok(())
    }

    fn let_sampler_idle(&self, may_idle: bool) {
        let sampler = self.threads.last().filter(|_| self.samples_when_idle);
        sampler.inspect(|sampler| set_idle(sampler, may_idle));
    }

    pub fn pause(&mut self) {
        self.let_sampler_idle(false);
        rustix::io::write(&self.stop, &1u64.to_ne_bytes()).ok();
        self.threads.drain(..).for_each(|thread| thread.join().unwrap_or_default());
    }

    /// Runs `begin`, which marks the new phase, so that all earlier use falls in the old one.
    pub fn between_phases(&self, begin: impl FnOnce() -> u32) {
        // It may hold a lock that the boot now waits for.
        self.let_sampler_idle(false);
        listener::drain(&self.shared);
        let start_ms = begin();
        let latest = lock(&self.shared.journal).hurry_all(SAMPLED_AT_ONCE);
        sampler::sample(&self.shared, &latest, start_ms);
        self.let_sampler_idle(true);
    }

    pub fn include(&self, file: BorrowedFd) {
        Intake::new(&self.shared).take(&Open { file, pid: 0, is_write: false });
    }

    pub fn opened_after(&self, known: usize) -> Vec<FilePath> {
        listener::drain(&self.shared);
        let journal = lock(&self.shared.journal);
        journal.files.iter().skip(known).map(|file| file.path.clone()).collect()
    }

    /// What another process needs to carry on. Pause first.
    pub fn snapshot(&self) -> (Journal, BorrowedFd<'_>) {
        (lock(&self.shared.journal).clone(), self.shared.opens.as_fd())
    }

    pub fn has_page_flags(&self) -> bool {
        lock(&self.shared.probe).has_page_flags()
    }

    /// Whether opens have gone unseen, so that a file's absence says nothing.
    pub fn was_overrun(&self) -> bool {
        self.shared.opens.was_overrun()
    }

    /// Takes a last look at every file, and drops those that changed.
    /// `was_loaded` says whether replay read any of a file.
    pub fn finish(
        mut self,
        trust_flags: bool,
        was_loaded: impl Fn(&FilePath) -> bool,
    ) -> (Journal, Option<Probe>) {
        self.pause();
        listener::drain(&self.shared);
        self.shared.opens.stop_watching();
        if !trust_flags {
            lock(&self.shared.probe).fall_back();
        }
        crate::sys::lru::drain_all_processors();
        sampler::last_pass(&self.shared, was_loaded);
        let mut journal = std::mem::take(&mut *lock(&self.shared.journal));
        let mut allowance = lock(&self.shared.allowance);
        journal.files.retain(|file| !file.changed);
        let unchanged = journal.files.len();
        journal.files.retain(|file| allowance.take_ranges(file.opener, file.sightings.len()));
        if journal.files.len() < unchanged {
            log::warn!("files were read in too many pieces, so not all of them are recorded");
        }
        (journal, Probe::new(&self.shared.host.kernel).ok().filter(|_| trust_flags))
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.pause();
    }
}
