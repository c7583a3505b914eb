//! The thread that replays one disk. It looks the files up, reads their pages, and opens the gate
//! for each phase as it gets far enough ahead.

mod gauging;

use super::demand::DemandWatch;
use super::engine::Engine;
use super::gate::Slot;
use super::headroom::{Headroom, Shortage};
use super::in_flight::InFlightReads;
use super::prepare::{MAX_OPEN_FILES, OpenFile, Preparer};
use super::renames::Renames;
use super::stats::Load;
use super::window::Contention;
use super::{Job, JobFile, ReplayState, scout};
use crate::workload::Priority;
use linux::logging::OrLog;
use linux::storage::disk::Counters;
use linux::sync::lock;
use linux::sys::process::{set_thread_niceness, yield_disk_and_processor};
use model::history::EngineKind;
use model::plan::cost::Wait;
use model::plan::pages::PageSet;
use model::plan::schedule::{Read, head_start, order_by_address, order_by_use};
use model::plan::span::Moment;
use model::units::{Millis, PageRange};
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::iter::Peekable;
use std::ops::Range;
use std::os::fd::AsFd;
use std::slice;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

/// The one phase that `wait = "always"` does not hold.
pub(super) const UNHELD_PHASE: &str = "gui";
/// A worker needs little CPU time, but the disk stands idle for as long as it waits for a CPU.
const NICENESS: i32 = -10;
const SCOUT_CHECK_PERIOD: Duration = Duration::from_millis(1);
const FIRST_PASS_CHECK_PERIOD: Duration = Duration::from_millis(20);
pub(super) const MEMORY_CHECK_PERIOD: Duration = Duration::from_millis(50);

struct Worker<'a> {
    state: &'a ReplayState,
    job: &'a Job,
    slot: Slot,
    stop: &'a AtomicBool,
    files: Preparer<'a>,
    in_flight: InFlightReads,
    /// The disk's, when this worker began.
    first_counters: Counters,
    headroom: Headroom<'a>,
    demand: DemandWatch,
    /// How many reads of the schedule have been started or skipped.
    position: usize,
    /// For each phase that is still held, the number of reads that must have finished before it may
    /// begin.
    holds: VecDeque<(usize, usize)>,
    /// The files whose growth has been asked for.
    grown: BTreeSet<usize>,
}

/// Why a worker ended before its last read.
#[derive(PartialEq)]
pub enum Stopped {
    OnRequest,
    UnderPressure,
}

pub fn run(state: &ReplayState, job: &Job, slot: Slot, stop: &AtomicBool) -> Result<(), Stopped> {
    if state.priority == Priority::Idle {
        yield_disk_and_processor();
    } else if !job.is_second_pass {
        set_thread_niceness(NICENESS);
    }
    if job.strategy.wait == Wait::Never || (job.is_second_pass && job.strategy.wait == Wait::Auto) {
        state.gate.open_all(slot);
    }
    while state.must_wait(job) {
        if stop.load(Relaxed) {
            return Err(Stopped::OnRequest);
        }
        thread::sleep(FIRST_PASS_CHECK_PERIOD);
    }
    // Once io_uring has been refused, later workers do not try it, so the warning is logged only
    // once.
    let was_refused = lock(&state.stats).engine == EngineKind::Fadvise;
    let engine = Engine::new(state.settings.use_io_uring && !was_refused);
    let model = job.strategy.with_gauged(lock(&state.stats).gauged.get(&job.disk)).model;
    let mut worker = Worker {
        state,
        job,
        slot,
        stop,
        files: Preparer { state, job, engine, model, renames: Renames::default() },
        in_flight: InFlightReads::new(&model, job.meter(&state.host)),
        first_counters: job.counters(&state.host),
        headroom: Headroom::new(state),
        demand: DemandWatch::new(&state.host.kernel),
        position: 0,
        holds: VecDeque::new(),
        grown: BTreeSet::new(),
    };
    worker.files.load_metadata();
    let has_given_up = AtomicBool::new(false);
    let scouting = || scout::run(state, job, &|| stop.load(Relaxed) || has_given_up.load(Relaxed));
    let result = thread::scope(|scope| {
        let scout = thread::Builder::new().name("scout".into()).spawn_scoped(scope, scouting);
        let scout = scout.or_log("start a thread");
        let result = worker.load_all(&|| scout.as_ref().is_some_and(|scout| !scout.is_finished()));
        has_given_up.store(result.is_err(), Relaxed);
        // The scout may still be looking up names that have no pages, and no boot waits for those.
        state.gate.open_all(slot);
        result
    });
    let abandoned = worker.in_flight.abandon();
    worker.note_loads(abandoned);
    let mut stats = lock(&state.stats);
    if stats.engine != EngineKind::Fadvise {
        stats.engine = worker.files.engine.kind();
    }
    result
}

impl Worker<'_> {
    fn load_all(&mut self, is_scouting: &dyn Fn() -> bool) -> Result<(), Stopped> {
        // A file that is opened in one stage may have reads that belong to a later one.
        let mut deferred = Vec::new();
        for phases in self.stages() {
            if self.doubts_the_model() {
                // The scout's reads would count as the disk's answers to ours.
                while is_scouting() {
                    thread::sleep(SCOUT_CHECK_PERIOD);
                    self.reap()?;
                }
                self.gauge(phases.start)?;
            }
            deferred.extend(self.reads_of_files_opened_in(&phases)?);
            let is_due = |read: &mut Read| usize::from(read.time.phase) < phases.end;
            let mut reads: Vec<Read> = deferred.extract_if(.., is_due).collect();
            self.schedule(&mut reads, phases);
            self.load(&reads)?;
        }
        self.drain()
    }

    /// The groups of phases whose reads are scheduled together.
    fn stages(&self) -> Vec<Range<usize>> {
        let phases = self.state.plan.phases.len();
        let ends: BTreeSet<usize> = match self.job.strategy.wait {
            _ if self.state.clock.is_none() => [phases].into(),
            Wait::Always => (1..=phases).collect(),
            // The first phase gets a sweep to itself, so that udev and fsck never wait for the rest.
            Wait::Auto | Wait::Never => [phases.min(1), phases].into(),
        };
        let starts = [0].into_iter().chain(ends.iter().copied());
        starts.zip(&ends).map(|(start, &end)| start..end).collect()
    }

    fn reads_of_files_opened_in(&mut self, phases: &Range<usize>) -> Result<Vec<Read>, Stopped> {
        // On a spinning disk, a sweep needs today's addresses, so all files are looked up first.
        // Elsewhere each file is looked up just before it is read.
        let looks_up_first = self.files.model.seeks() || self.state.clock.is_none();
        let phase_of = |file: &JobFile| self.state.plan.files[file.index].opened.phase.into();
        let files: Vec<_> =
            self.job.files.iter().filter(|f| phases.contains(&phase_of(f))).collect();
        let mut reads = Vec::new();
        for batch in files.chunks(MAX_OPEN_FILES) {
            self.reap()?;
            if looks_up_first {
                reads.extend(self.files.checked_reads(batch));
            } else {
                reads.extend(batch.iter().flat_map(|file| self.files.planned_reads(file)));
            }
            self.state.gate.heartbeat(self.slot);
        }
        Ok(reads)
    }

    /// Puts a stage's reads in order, and sets the holds of its phases.
    fn schedule(&mut self, reads: &mut [Read], phases: Range<usize>) {
        let ReplayState { plan, phase_starts, clock, .. } = self.state;
        let (Job { strategy, disk, .. }, model) = (self.job, &self.files.model);
        let holds_for_all =
            strategy.wait == Wait::Always && plan.phases[phases.start] != UNHELD_PHASE;
        let sweeps = if clock.is_none() || holds_for_all {
            order_by_address(reads);
            1
        } else {
            order_by_use(reads, model)
        };
        for phase in phases {
            let needed = match strategy.wait {
                _ if holds_for_all => reads.len(),
                Wait::Auto => head_start(reads, model, phase, phase_starts.0[phase]),
                Wait::Always | Wait::Never => 0,
            };
            self.holds.push_back((phase, if needed == 0 { 0 } else { self.position + needed }));
        }
        log::debug!("{disk}: {} reads in {sweeps} sweeps, holds {:?}", reads.len(), self.holds);
    }

    /// Starts all of `reads`, in batches of as many files as may be open at once.
    fn load(&mut self, mut reads: &[Read]) -> Result<(), Stopped> {
        self.reap()?;
        while !reads.is_empty() {
            let (mut files, mut length) = (BTreeSet::new(), 0);
            for read in reads {
                if files.len() == MAX_OPEN_FILES && !files.contains(&read.info.file) {
                    break;
                }
                files.insert(read.info.file);
                length += 1;
            }
            let opened = self.files.open(files.into_iter());
            self.state.gate.heartbeat(self.slot);
            let growth = self.growth_of(&opened);
            self.start(&reads[..length], &opened)?;
            self.start(&growth, &opened)?;
            reads = &reads[length..];
        }
        Ok(())
    }

    /// The reads for what these files have gained. A phase that is still held waits for them too.
    fn growth_of(&mut self, opened: &HashMap<usize, OpenFile>) -> Vec<Read> {
        let mut reads = Vec::new();
        for (&index, file) in opened {
            if self.state.plan.files[index].growth(file.size).is_some() && self.grown.insert(index)
            {
                reads.extend(self.files.reads_of_growth(index, file));
            }
        }
        for (_, needed) in self.holds.iter_mut().filter(|(_, needed)| *needed > self.position) {
            *needed += reads.len();
        }
        reads
    }

    fn start(&mut self, batch: &[Read], opened: &HashMap<usize, OpenFile>) -> Result<(), Stopped> {
        let mut batch = batch.iter().peekable();
        while batch.peek().is_some() {
            self.wait_for_window()?;
            self.wait_for_memory()?;
            self.submit(&mut batch, opened, InFlightReads::has_room);
        }
        Ok(())
    }

    /// Starts the next reads all at once, for as long as there `is_room`.
    fn submit(
        &mut self,
        reads: &mut Peekable<slice::Iter<Read>>,
        opened: &HashMap<usize, OpenFile>,
        is_room: fn(&InFlightReads) -> bool,
    ) {
        let mut requests = Vec::new();
        while let Some(read) = reads.next_if(|_| is_room(&self.in_flight)) {
            let position = self.position;
            self.position += 1;
            let Some(OpenFile { file, size }) = opened.get(&read.info.file) else { continue };
            let read = Read { pages: read.pages.intersection(PageRange::up_to(*size)), ..*read };
            if !read.pages.is_empty() {
                requests.push((file.as_fd(), read.pages));
                self.headroom.add(&read);
                self.in_flight.add(read, position);
            }
        }
        self.in_flight.attach(self.files.engine.start_mapped_reads(&requests));
    }

    fn wait_for_window(&mut self) -> Result<(), Stopped> {
        self.reap()?;
        while !self.in_flight.has_room_for_many() {
            self.in_flight.sleep();
            self.reap()?;
        }
        Ok(())
    }

    fn wait_for_memory(&mut self) -> Result<(), Stopped> {
        let began = Instant::now();
        while let Some(shortage) = self.headroom.shortage() {
            // Only the boot's progress can make room, so the boot must not wait for us.
            self.state.gate.open_all(self.slot);
            thread::sleep(MEMORY_CHECK_PERIOD);
            let reaped = self.reap();
            // A session stops its replay when it ends. Without a session, we need a time limit of
            // our own.
            let is_out_of_time =
                self.state.clock.is_none() && began.elapsed() > self.state.settings.wait_limit;
            if shortage == Shortage::Pressure && (reaped.is_err() || is_out_of_time) {
                return Err(Stopped::UnderPressure);
            }
            reaped?;
        }
        Ok(())
    }

    /// Waits until no read is in flight.
    fn drain(&mut self) -> Result<(), Stopped> {
        while !self.in_flight.is_empty() {
            self.in_flight.sleep();
            self.reap()?;
        }
        Ok(())
    }

    /// Notes the reads that have arrived, and opens the gate for the phases that were waiting for
    /// them.
    fn reap(&mut self) -> Result<(), Stopped> {
        let contention = self.contention();
        let done = self.in_flight.reap(contention);
        if done.iter().any(|(_, pages)| !pages.is_empty()) {
            self.state.gate.heartbeat(self.slot);
        }
        self.note_loads(done);
        let finished = self.in_flight.oldest().unwrap_or(self.position);
        while let Some(&(phase, needed)) = self.holds.front()
            && needed <= finished
        {
            self.state.gate.open(self.slot, phase + 1);
            self.holds.pop_front();
        }
        if self.stop.load(Relaxed) { Err(Stopped::OnRequest) } else { Ok(()) }
    }

    fn contention(&mut self) -> Contention {
        let ReplayState { priority, clock, .. } = self.state;
        if *priority == Priority::Idle {
            return Contention::OthersFirst;
        }
        let keeps_the_head = *priority == Priority::High && self.files.model.seeks();
        if keeps_the_head || clock.as_ref().is_none_or(|clock| clock.is_held()) {
            Contention::None
        } else if self.demand.is_boot_waiting() {
            Contention::BootWaiting
        } else {
            Contention::BootRunning
        }
    }

    fn note_loads(&self, done: Vec<(Read, PageSet)>) {
        let now = self.state.clock.as_ref().map_or(Millis::ZERO, |clock| clock.now());
        let mut stats = lock(&self.state.stats);
        for (read, loaded) in done {
            let time = Moment { ms: now, ..read.time };
            let loads = loaded.ranges().map(|pages| Load { pages, time, info: () });
            stats.file(&self.state.plan.files[read.info.file].path).loads.extend(loads);
        }
    }
}
