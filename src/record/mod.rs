//! Learns which pages of which files a boot uses, and when it first does.

mod elf;
pub mod journal;
pub mod metadata;
pub mod opens;
pub mod probe;
pub mod resolve;
mod sampler;
mod stalls;

use crate::clock::Clock;
use crate::host::Host;
use crate::host::lookup::Visitor;
use crate::host::volume::Volumes;
use crate::plan::path::FilePath;
use crate::settings::Settings;
use crate::sync::lock;
use crate::sys::process::set_idle;
use journal::Journal;
use opens::Opens;
use probe::Probe;
use rustix::event::{EventfdFlags, eventfd};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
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
    most_files: usize,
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
        most_files: usize,
    ) -> io::Result<Self> {
        let shared = Recording {
            host: host.clone(),
            settings: settings.clone(),
            clock: clock.clone(),
            opens,
            most_files,
            draining: Mutex::default(),
            volumes: Mutex::default(),
            journal: Mutex::new(journal),
            probe: Mutex::new(Probe::new(&host.kernel)?),
        };
        let stop = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        Ok(Self { shared: Arc::new(shared), stop, threads: Vec::new(), samples_when_idle: false })
    }

    pub fn watch(&self, volumes: &Arc<Volumes>) {
        let known = std::mem::replace(&mut *lock(&self.shared.volumes), volumes.clone());
        for volume in volumes.iter().filter(|new| !known.iter().any(|old| Arc::ptr_eq(old, new))) {
            lock(&self.shared.journal).mount_points.insert(volume.point.clone());
            match self.shared.opens.watch(&self.shared.host, volume) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    log::warn!(
                        "fanotify cannot watch {}, so it is not recorded: {error}",
                        volume.point
                    );
                }
                _ => {}
            }
        }
    }

    /// Beside a replay the sampler must not be starved, since both need our address space's lock.
    pub fn run(&mut self, is_beside_replay: bool) -> io::Result<()> {
        self.stop = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        let jobs = [("listener", opens::listen as fn(&_, &_)), ("sampler", sampler::keep_sampling)];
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
        opens::drain(&self.shared);
        let start_ms = begin();
        let latest = lock(&self.shared.journal).hurry_all(SAMPLED_AT_ONCE);
        sampler::sample(&self.shared, &latest, start_ms);
        self.let_sampler_idle(true);
    }

    pub fn include(&self, file: BorrowedFd) {
        opens::take_in(&self.shared, &mut Visitor::new(&self.shared.host), file, false);
    }

    pub fn opened_after(&self, known: usize) -> Vec<FilePath> {
        opens::drain(&self.shared);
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

    /// Takes a last look at every file. `was_loaded` says whether replay read any of a file.
    pub fn finish(
        mut self,
        trust_flags: bool,
        was_loaded: impl Fn(&FilePath) -> bool,
    ) -> (Journal, Option<Probe>) {
        self.pause();
        opens::drain(&self.shared);
        self.shared.opens.stop_watching();
        if !trust_flags {
            lock(&self.shared.probe).fall_back();
        }
        crate::sys::lru::drain_all_processors();
        sampler::last_pass(&self.shared, was_loaded);
        let journal = std::mem::take(&mut *lock(&self.shared.journal));
        (journal, Probe::new(&self.shared.host.kernel).ok().filter(|_| trust_flags))
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.pause();
    }
}
