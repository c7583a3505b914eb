//! Loads a plan's pages into the page cache, while the boot runs beside it.
//!
//! Each disk gets a `worker` thread, or several if the settings treat its mounts differently. A
//! worker's `scout` runs ahead and loads the file system's metadata, so that looking up the files
//! is cheap (`prepare`). The worker orders the reads and starts them through io_uring (`engine`).
//! Only a limited amount is under way at once (`in_flight`), so that the boot's own reads do not queue
//! behind ours for long.
//!
//! A mount whose files come from a server has no addresses to sort by, and gets a `remote` worker.
//!
//! Replay never copies data, and never touches a page: it only asks the kernel to read ahead. It
//! pauses if memory runs short (`headroom`). The `gate` lets the boot wait at the start of a phase,
//! when a short head start makes the whole boot faster.

pub mod demand;
mod engine;
pub(crate) mod gate;
mod gauge;
mod headroom;
mod in_flight;
mod prepare;
mod pressure;
mod remote;
mod renames;
mod scout;
pub mod stats;
pub mod strategy;
mod window;
mod worker;

use crate::clock::Clock;
use crate::settings::Settings;
use crate::workload::Priority;
use gate::{Gate, Slot};
use linux::Host;
use linux::kernel::memory::Memory;
use linux::mounts::volume::{Volume, Volumes};
use linux::storage::disk::{Counters, Meter};
use linux::sync::{join, lock};
use model::order::Order;
use model::plan::budget::select;
use model::plan::cost::Strategy;
use model::plan::pages::PageSet;
use model::plan::{FileKind, NextRun, PhaseStarts, Plan};
use model::units::{Bytes, Millis};
use stats::{FileStats, ReplayStats};
use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use worker::Stopped;

pub struct Replay {
    state: Arc<ReplayState>,
    workers: Vec<WorkerThread>,
}

/// What the workers and their owner share.
struct ReplayState {
    priority: Priority,
    host: Arc<Host>,
    settings: Arc<Settings>,
    /// The session's clock. It is None if no workload runs beside the replay, which then loads
    /// everything in one sweep.
    clock: Option<Arc<Clock>>,
    plan: Plan,
    phase_starts: PhaseStarts,
    /// For each file of the plan, the pages that fit the memory budget.
    wanted: Vec<PageSet>,
    stats: Mutex<ReplayStats>,
    gate: Arc<Gate>,
    /// The jobs that are still running, other than second passes.
    first_passes: Mutex<Vec<Arc<Job>>>,
}

/// One worker's share of the plan.
pub struct Job {
    disk: String,
    /// True if the job's files lie inside a mounted image, such as a squashfs, whose own pages are
    /// loaded by another job on the same disk. This job waits for that one, and its reads then only
    /// decompress what is already in memory.
    is_second_pass: bool,
    pub strategy: Strategy,
    /// In the plan's order.
    pub files: Vec<JobFile>,
}

pub struct JobFile {
    /// An index into the plan's files.
    pub index: usize,
    pub volume: Arc<Volume>,
}

struct WorkerThread {
    job: Arc<Job>,
    stop: Arc<AtomicBool>,
    thread: JoinHandle<Result<(), Stopped>>,
}

impl Replay {
    /// Creates a replay, which loads nothing until `cover` is called. Pages that `stats` lists as
    /// loaded are not loaded again.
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
        if selection.cut > Bytes::ZERO {
            let (cut, budget) = (selection.cut.as_mib(), budget.0 >> 20);
            log::warn!("the plan is cut by {cut} MiB to fit the memory budget of {budget} MiB");
        }
        stats.phases.clone_from(&plan.phases);
        let state = ReplayState {
            priority,
            host: host.clone(),
            settings: settings.clone(),
            clock: clock.cloned(),
            phase_starts: plan.phase_starts(),
            plan,
            wanted: selection.pages,
            stats: Mutex::new(stats),
            gate: Arc::default(),
            first_passes: Mutex::default(),
        };
        Self { state: Arc::new(state), workers: Vec::new() }
    }

    pub fn plan(&self) -> &Plan {
        &self.state.plan
    }

    /// How much of the plan has been loaded so far, and how much is to be loaded in all.
    pub(crate) fn loaded_and_planned(&self) -> (Bytes, Bytes) {
        let stats = lock(&self.state.stats);
        let (mut loaded, mut planned) = (Bytes::ZERO, Bytes::ZERO);
        for (file, wanted) in self.plan().files.iter().zip(&self.state.wanted) {
            let so_far = stats.files.get(&file.path).map(FileStats::loaded).unwrap_or_default();
            loaded += so_far.intersection(wanted).bytes();
            planned += wanted.bytes();
        }
        (loaded, planned)
    }

    /// The pages of the plan's file at `index` that fit the memory budget.
    fn wanted(&self, index: usize) -> &PageSet {
        &self.state.wanted[index]
    }

    pub(crate) fn gate(&self) -> Arc<Gate> {
        self.state.gate.clone()
    }

    /// Groups the plan's files on these volumes into one job for each disk and strategy.
    pub fn jobs(&self, volumes: &Volumes) -> Vec<Job> {
        let ReplayState { plan, settings, .. } = &*self.state;
        let mut jobs: Vec<Job> = Vec::new();
        let mut job_of_mount = HashMap::new();
        for (index, file) in plan.files.iter().enumerate() {
            let Some(volume) = volumes.holding(&file.path) else { continue };
            if settings.excludes(&file.path) {
                continue;
            }
            let job = *job_of_mount.entry(volume.mount_id).or_insert_with(|| {
                let strategy = strategy::choose(volume, settings, plan);
                let image = volume.image.as_ref().and_then(|(path, _)| plan.file(path));
                let is_second_pass = image.is_some_and(|image| !image.spans.is_empty());
                let new =
                    Job { disk: volume.disk_name(), is_second_pass, strategy, files: Vec::new() };
                jobs.iter().position(|job| job.has_disk_of(&new)).unwrap_or_else(|| {
                    jobs.push(new);
                    jobs.len() - 1
                })
            });
            jobs[job].files.push(JobFile { index, volume: volume.clone() });
        }
        jobs
    }

    /// Starts and stops workers so that exactly these volumes are replayed. A disk that has gained
    /// files or lost a mount gets a new worker, which waits for the old one to stop.
    pub(crate) fn cover(&mut self, volumes: &Volumes) {
        let mut jobs = self.jobs(volumes);
        jobs.order_by_key(|job| job.is_second_pass);
        for worker in &self.workers {
            if !jobs.iter().any(|job| job.has_disk_of(&worker.job)) {
                worker.request_stop();
            }
        }
        for job in jobs {
            match self.workers.iter().position(|worker| job.has_disk_of(&worker.job)) {
                Some(index) if self.workers[index].serves(&job, volumes) => {}
                Some(index) => {
                    let previous = self.workers.swap_remove(index);
                    self.spawn(job, Some(previous));
                }
                None => self.spawn(job, None),
            }
        }
    }

    /// Stops the workers for now. A later `cover`, in this process or another, carries on where
    /// they stopped.
    pub fn pause(&mut self) -> ReplayStats {
        self.workers.iter().for_each(WorkerThread::request_stop);
        self.join();
        lock(&self.state.stats).clone()
    }

    /// Ends the workers for good.
    pub fn finish(&mut self) -> ReplayStats {
        self.workers.iter().for_each(WorkerThread::request_stop);
        let mut stats = self.wait();
        for planned in &self.plan().files {
            // A file that is wholly on trial has no loads, and so no entry yet.
            if !planned.withheld.is_empty() {
                stats.file(&planned.path);
            }
            if let Some(file) = stats.files.get_mut(&planned.path) {
                file.bridged = file.loaded().minus(&planned.loaded_pages());
                file.withheld.clone_from(&planned.withheld);
                file.proven.clone_from(&planned.proven);
                file.is_mapped = planned.kind == FileKind::Mapped;
            }
        }
        stats
    }

    /// Waits for the workers to end, and warns of what memory pressure kept them from loading.
    fn wait(&mut self) -> ReplayStats {
        let starved = self.join();
        let mut stats = lock(&self.state.stats).clone();
        for planned in self.plan().files.iter().filter(|file| !file.is_listed()) {
            stats.file(&planned.path).is_unlisted = true;
        }
        let missing = starved.iter().flat_map(|job| &job.files).map(|file| {
            stats.missing(&self.plan().files[file.index].path, self.wanted(file.index))
        });
        let missing: Bytes = missing.sum();
        if missing > Bytes::ZERO {
            log::warn!("memory is short, so replay left out {} MiB", missing.as_mib());
        }
        stats
    }

    /// Returns the jobs that ended under memory pressure.
    fn join(&mut self) -> Vec<Arc<Job>> {
        let mut starved = Vec::new();
        for WorkerThread { job, thread, .. } in self.workers.drain(..) {
            if join(thread) == Err(Stopped::UnderPressure) {
                starved.push(job);
            }
        }
        starved
    }

    fn spawn(&mut self, job: Job, previous: Option<WorkerThread>) {
        let (job, stop) = (Arc::new(job), Arc::new(AtomicBool::new(false)));
        let slot = self.state.gate.register(job.meter(&self.state.host));
        if !job.is_second_pass {
            lock(&self.state.first_passes).push(job.clone());
        }
        let work = {
            let (state, job, stop) = (self.state.clone(), job.clone(), stop.clone());
            move || {
                if let Some(previous) = previous {
                    previous.request_stop();
                    // The old worker's result does not matter, since this one loads whatever it
                    // left undone.
                    let (Ok(()) | Err(_)) = join(previous.thread);
                }
                let run = if job.files[0].volume.is_remote { remote::run } else { worker::run };
                let result = run(&state, &job, slot, &stop);
                state.end(&job, slot);
                result
            }
        };
        match thread::Builder::new().name("replay".into()).spawn(work) {
            Ok(thread) => self.workers.push(WorkerThread { job, stop, thread }),
            Err(error) => {
                self.state.end(&job, slot);
                log::warn!("cannot start a thread, so {} is not replayed: {error}", job.disk);
            }
        }
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        self.workers.iter().for_each(WorkerThread::request_stop);
        self.join();
    }
}

impl Job {
    fn has_disk_of(&self, other: &Self) -> bool {
        (&self.disk, self.is_second_pass, self.strategy)
            == (&other.disk, other.is_second_pass, other.strategy)
    }

    fn file(&self, index: usize) -> Option<&JobFile> {
        self.files.binary_search_by_key(&index, |file| file.index).ok().map(|at| &self.files[at])
    }

    /// A meter for counting the job's reads. It covers only the physical disks, so that a read
    /// through the device mapper does not count twice.
    fn disks_meter(&self, host: &Host) -> Option<Meter> {
        self.files.iter().find_map(|file| file.volume.disks())?.meter(&host.kernel)
    }

    fn counters(&self, host: &Host) -> Counters {
        self.disks_meter(host).and_then(|meter| meter.read()).unwrap_or_default()
    }

    /// A meter that shows whether any read is under way, in the disks or in the layers above them.
    fn meter(&self, host: &Host) -> Option<Meter> {
        let mut devices: Vec<_> =
            self.files.iter().filter_map(|file| file.volume.device.as_ref()).collect();
        devices.dedup_by_key(|device| device.number);
        devices.order_by_key(|device| device.number);
        devices.dedup_by_key(|device| device.number);
        devices.first()?.disks.meter_with(&host.kernel, &devices)
    }
}

impl WorkerThread {
    /// Returns true if this worker can go on and serve `job`. It may have more files than the job.
    /// For example, until a separate /var was mounted, the files planned under /var seemed to lie
    /// on this worker's disk.
    fn serves(&self, job: &Job, volumes: &Volumes) -> bool {
        let has = |file: &JobFile| {
            self.job.file(file.index).is_some_and(|own| Arc::ptr_eq(&own.volume, &file.volume))
        };
        !self.stop.load(Relaxed)
            && job.files.iter().all(has)
            && self.job.files.iter().all(|file| volumes.contains(&file.volume))
    }

    fn request_stop(&self) {
        self.stop.store(true, Relaxed);
    }
}

impl ReplayState {
    fn end(&self, job: &Arc<Job>, slot: Slot) {
        lock(&self.first_passes).retain(|other| !Arc::ptr_eq(other, job));
        self.gate.open_all(slot);
    }

    fn must_wait(&self, job: &Job) -> bool {
        job.is_second_pass && lock(&self.first_passes).iter().any(|other| other.disk == job.disk)
    }

    fn progress(&self) -> Option<Millis> {
        let clock = self.clock.as_ref()?;
        let now = clock.now();
        let timeline = clock.timeline();
        let phase = timeline.phases.iter().rev().find_map(|mark| self.plan.phase_index(&mark.name));
        let phase = phase.unwrap_or(0);
        let start = self.phase_starts.get(phase).unwrap_or_default();
        let end = self.phase_starts.get(phase + 1).unwrap_or(Millis::MAX);
        Some(end.min(start + timeline.work_time_in_phase(now)))
    }
}

/// Loads all of a plan that fits the budget, and returns when it is in memory. Nothing is recorded.
pub fn load_now(
    host: &Arc<Host>,
    settings: &Arc<Settings>,
    plan: Plan,
    priority: Priority,
) -> anyhow::Result<ReplayStats> {
    host.name_remote_mounts(&settings.remote_mounts);
    let volumes = Volumes::scan(host)?;
    let wanted = || plan.files.iter().filter(|file| !file.spans.is_empty());
    let obstacles: BTreeSet<_> = wanted().filter_map(|it| volumes.obstacle_at(&it.path)).collect();
    if !obstacles.is_empty() {
        let obstacles = Vec::from_iter(obstacles).join("; ");
        let can_load = wanted().any(|file| volumes.holding(&file.path).is_some());
        anyhow::ensure!(can_load, "nothing can be loaded: {obstacles}");
        log::warn!("{obstacles}");
    }
    let plan = Plan { next_run: NextRun::default(), ..plan };
    let mut replay = Replay::new(host, settings, None, priority, plan, ReplayStats::default());
    replay.cover(&volumes);
    Ok(replay.wait())
}
