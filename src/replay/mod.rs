//! Loads a plan's pages into the page cache, with one worker for each disk.

mod demand;
pub mod engine;
mod files;
pub mod gate;
mod headroom;
mod in_flight;
mod pressure;
pub mod stats;
pub mod strategy;
mod window;
mod worker;

use crate::clock::Clock;
use crate::history::Strategy;
use crate::host::Host;
use crate::host::disk::Meter;
use crate::host::memory::Memory;
use crate::host::volume::{Volume, Volumes};
use crate::plan::Plan;
use crate::plan::budget::select;
use crate::plan::orders::NextBoot;
use crate::plan::pages::PageSet;
use crate::settings::Settings;
use crate::sync::lock;
use gate::Gate;
use stats::ReplayStats;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use worker::Stopped;

/// How a replay shares the disk.
#[derive(Clone, Copy, PartialEq)]
pub enum Priority {
    /// It takes the whole disk while nothing runs beside it.
    Normal,
    /// A launch cannot be held, so on a disk that seeks a deep queue keeps it from the head.
    High,
    /// It loads on a guess, and always gives way.
    Idle,
}

pub struct Shared {
    priority: Priority,
    host: Arc<Host>,
    settings: Arc<Settings>,
    /// None when nothing runs beside the replay, which then loads everything in one sweep.
    clock: Option<Arc<Clock>>,
    pub plan: Plan,
    phase_starts: Vec<u64>,
    /// For each file of the plan, the pages that fit the memory budget.
    pub wanted: Vec<PageSet>,
    pub stats: Mutex<ReplayStats>,
    pub gate: Gate,
}

/// The files of one disk, each as its index in the plan and its volume.
#[derive(Clone)]
pub struct Job {
    pub disk: String,
    pub strategy: Strategy,
    pub files: Vec<(usize, Arc<Volume>)>,
}

struct Running {
    job: Arc<Job>,
    stop: Arc<AtomicBool>,
    thread: JoinHandle<Result<(), Stopped>>,
}

pub struct Replay {
    pub shared: Arc<Shared>,
    running: Vec<Running>,
}

impl Replay {
    /// Loads nothing until `cover` is called. What `stats` holds is not loaded again.
    pub fn new(
        host: &Arc<Host>,
        settings: &Arc<Settings>,
        clock: Option<&Arc<Clock>>,
        priority: Priority,
        plan: Plan,
        mut stats: ReplayStats,
    ) -> Self {
        let room = Memory::new(&host.kernel).room(&host.kernel);
        let budget = settings.memory.bytes(room.available);
        let selection = select(&plan, budget, clock.is_none());
        if selection.cut_bytes > 0 {
            let (cut, budget) = (selection.cut_bytes.div_ceil(1 << 20), budget >> 20);
            log::warn!("the plan is cut by {cut} MiB to fit the memory budget of {budget} MiB");
        }
        stats.phases.clone_from(&plan.phases);
        let shared = Shared {
            priority,
            host: host.clone(),
            settings: settings.clone(),
            clock: clock.cloned(),
            phase_starts: plan.phase_starts(),
            plan,
            wanted: selection.pages,
            stats: Mutex::new(stats),
            gate: Gate::default(),
        };
        Self { shared: Arc::new(shared), running: Vec::new() }
    }

    pub fn jobs(&self, volumes: &Volumes) -> Vec<Job> {
        let Shared { plan, settings, .. } = &*self.shared;
        let mut jobs: Vec<Job> = Vec::new();
        let mut job_of_mount = std::collections::HashMap::new();
        for (index, file) in plan.files.iter().enumerate() {
            let volume = volumes.holding(&file.path).filter(|_| !settings.excludes(&file.path));
            let Some(volume) = volume else { continue };
            let at = *job_of_mount.entry(volume.mount_id).or_insert_with(|| {
                let (disk, strategy) =
                    (volume.disk_name(), strategy::choose(volume, settings, plan));
                let known =
                    jobs.iter().position(|job| job.disk == disk && job.strategy == strategy);
                known.unwrap_or_else(|| {
                    jobs.push(Job { disk, strategy, files: Vec::new() });
                    jobs.len() - 1
                })
            });
            jobs[at].files.push((index, volume.clone()));
        }
        jobs
    }

    /// Starts on every disk that has gained files or lost a mount. Its worker, if it has one, gives way.
    pub fn cover(&mut self, volumes: &Volumes) {
        let jobs = self.jobs(volumes);
        for old in self.running.iter().filter(|old| !jobs.iter().any(|job| job.follows(&old.job))) {
            old.stop.store(true, Relaxed);
        }
        for job in jobs {
            let previous = match self.running.iter().position(|old| job.follows(&old.job)) {
                Some(at) if self.running[at].serves(&job, volumes) => continue,
                Some(at) => Some(self.running.swap_remove(at)),
                None => None,
            };
            let (job, stop) = (Arc::new(job), Arc::new(AtomicBool::new(false)));
            let number = self.shared.gate.join(job.meter(&self.shared.host));
            let work = {
                let (shared, job, stop) = (self.shared.clone(), job.clone(), stop.clone());
                move || {
                    previous.into_iter().for_each(Running::stop);
                    let result = worker::run(&shared, &job, number, &stop);
                    shared.gate.clear(number, Gate::ALL);
                    result
                }
            };
            match thread::Builder::new().name("replay".into()).spawn(work) {
                Ok(thread) => self.running.push(Running { job, stop, thread }),
                Err(error) => {
                    self.shared.gate.clear(number, Gate::ALL);
                    log::warn!("cannot start a thread, so {} is not replayed: {error}", job.disk);
                }
            }
        }
    }

    /// Waits for the workers to end, and warns of what memory pressure kept them from loading.
    fn join(&mut self) -> ReplayStats {
        let mut starved = Vec::new();
        for Running { job, thread, .. } in self.running.drain(..) {
            if matches!(thread.join(), Ok(Err(Stopped::UnderPressure))) {
                starved.extend(job.files.iter().map(|(index, _)| *index));
            }
        }
        let stats = lock(&self.shared.stats).clone();
        let left_out = starved.into_iter().map(|index| {
            let wanted = &self.shared.wanted[index];
            match stats.files.get(&self.shared.plan.files[index].path) {
                Some(entry) if entry.skip.is_some() => 0,
                Some(entry) => wanted.minus(&entry.loaded()).minus(&entry.left_out).bytes(),
                None => wanted.bytes(),
            }
        });
        let mib = left_out.sum::<u64>().div_ceil(1 << 20);
        if mib > 0 {
            log::warn!("memory is short, so replay left out {mib} MiB");
        }
        stats
    }

    /// Ends the workers for good.
    pub fn finish(&mut self) -> ReplayStats {
        self.running.iter().for_each(|running| running.stop.store(true, Relaxed));
        self.join()
    }

    /// Ends the workers. A later `cover` carries on where they stopped.
    pub fn stop(&mut self) -> ReplayStats {
        self.running.iter().for_each(|running| running.stop.store(true, Relaxed));
        self.running.drain(..).for_each(Running::stop);
        lock(&self.shared.stats).clone()
    }
}

impl Job {
    fn follows(&self, other: &Self) -> bool {
        self.disk == other.disk && self.strategy == other.strategy
    }

    fn meter(&self, host: &Host) -> Option<Meter> {
        self.files.first()?.1.device.as_ref()?.disk.meter(&host.kernel)
    }
}

impl Running {
    /// It may have more: a disk is given the files of those that are not mounted on it yet.
    fn serves(&self, job: &Job, volumes: &Volumes) -> bool {
        let own = &self.job.files;
        let is_own = |(index, volume): &(usize, Arc<Volume>)| {
            let at = own.binary_search_by_key(index, |(index, _)| *index);
            at.is_ok_and(|at| Arc::ptr_eq(&own[at].1, volume))
        };
        !self.stop.load(Relaxed)
            && job.files.iter().all(is_own)
            && own.iter().all(|(_, volume)| volumes.has(volume))
    }

    fn stop(self) {
        self.stop.store(true, Relaxed);
        self.thread.join().ok();
    }
}

impl Shared {
    /// How far into the plan the boot has come, on the scale of `Read::due_ms`.
    pub fn progress_ms(&self) -> Option<u64> {
        let clock = self.clock.as_ref()?;
        let now_ms = clock.now_ms();
        Some(clock.with(|timeline| {
            let planned = |name| self.plan.phases.iter().position(|planned| planned == name);
            let phase = timeline.phases.iter().rev().find_map(|mark| planned(&mark.name));
            let start = |phase: usize| self.phase_starts.get(phase).copied();
            let phase = phase.unwrap_or(0);
            let progress_ms = start(phase).unwrap_or(0) + u64::from(timeline.ms_into_phase(now_ms));
            progress_ms.min(start(phase + 1).unwrap_or(u64::MAX))
        }))
    }
}

/// Loads all of a plan that fits the budget, and returns when it is in memory. Nothing is recorded.
pub fn load_now(
    host: &Arc<Host>,
    settings: &Arc<Settings>,
    plan: Plan,
    priority: Priority,
) -> anyhow::Result<ReplayStats> {
    let volumes = Volumes::scan(host)?;
    let plan = Plan { next_boot: NextBoot::default(), ..plan };
    let mut replay = Replay::new(host, settings, None, priority, plan, ReplayStats::default());
    replay.cover(&volumes);
    Ok(replay.join())
}
