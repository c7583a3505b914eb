//! One disk's replay: metadata, then look-ups, then data, and the gate opened as it goes.

use super::demand::Demand;
use super::engine::Engine;
use super::files::{BATCH, Files};
use super::gate::Gate;
use super::headroom::{Headroom, Verdict};
use super::in_flight::InFlightReads;
use super::window::Contention;
use super::{Job, Priority, Shared};
use crate::history::score::Event;
use crate::history::{self, Wait};
use crate::plan::pages::{PageSet, pages_in};
use crate::plan::schedule::{Read, head_start, order_by_address, order_by_use};
use crate::sync::lock;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The one phase that `wait = "always"` does not hold.
const UNHELD_PHASE: &str = "gui";
/// The work is little, and the disk stands idle for as long as it waits for a processor.
const NICENESS: i32 = -10;
const LEAD_MS: u64 = 150;
const TURN: Duration = Duration::from_millis(15);
const MEMORY_RETRY: Duration = Duration::from_millis(50);

struct Worker<'a> {
    shared: &'a Shared,
    job: &'a Job,
    number: usize,
    stop: &'a AtomicBool,
    files: Files<'a>,
    in_flight: InFlightReads,
    headroom: Headroom<'a>,
    demand: Demand,
    /// Pages were left out on purpose, so the boot has many reads of its own to make.
    is_trial: bool,
    /// Reads that have been started or skipped.
    passed: usize,
    /// For each phase still held, how many reads must be over before it may begin.
    holds: VecDeque<(usize, usize)>,
}

/// Why a worker ended before its last read.
#[derive(PartialEq)]
pub enum Stopped {
    OnRequest,
    UnderPressure,
}

pub fn run(shared: &Shared, job: &Job, number: usize, stop: &AtomicBool) -> Result<(), Stopped> {
    if shared.priority != Priority::Idle {
        rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS).ok();
    }
    if job.strategy.wait == Wait::Never {
        shared.gate.clear(number, Gate::ALL);
    }
    // A refusal holds for the whole boot, and is logged once.
    let was_refused = lock(&shared.stats).engine == history::EngineKind::Fadvise;
    let use_io_uring = shared.settings.use_io_uring && !was_refused;
    let mut worker = Worker {
        shared,
        job,
        number,
        stop,
        files: Files { shared, job, engine: Engine::new(use_io_uring) },
        in_flight: InFlightReads::new(&job.strategy.model, job.meter(&shared.host)),
        headroom: Headroom::new(shared),
        demand: Demand::new(&shared.host.kernel),
        is_trial: lock(&shared.stats).files.values().any(|entry| !entry.left_out.is_empty()),
        passed: 0,
        holds: VecDeque::new(),
    };
    let result = worker.load_all();
    let abandoned = worker.in_flight.abandon();
    worker.enter(abandoned);
    let mut stats = lock(&shared.stats);
    if stats.engine != history::EngineKind::Fadvise {
        stats.engine = worker.files.engine.kind();
    }
    result
}

impl Worker<'_> {
    fn load_all(&mut self) -> Result<(), Stopped> {
        let (Shared { plan, clock, .. }, Job { strategy, files, disk }) = (self.shared, self.job);
        let has_metadata = self.files.load_metadata();
        // A head needs true addresses, and without metadata blocks the look-ups are the metadata.
        let looks_first = strategy.model.seeks() || !has_metadata || clock.is_none();
        // The first phase gets a sweep to itself, so that udev and fsck never wait for the rest.
        let phases = plan.phases.len();
        let stage_ends: BTreeSet<usize> = match strategy.wait {
            _ if clock.is_none() => [phases].into(),
            Wait::Always => (1..=phases).collect(),
            _ => [phases.min(1), phases].into(),
        };
        let (mut first, mut later) = (0, Vec::new());
        for end in stage_ends {
            let opened = |index: usize| plan.files[index].opened;
            let members =
                files.iter().filter(|(at, _)| (first..end).contains(&opened(*at).phase.into()));
            for batch in members.collect::<Vec<_>>().chunks(BATCH) {
                self.land()?;
                match looks_first {
                    true => later.extend(self.files.checked_reads(batch)),
                    false => {
                        later.extend(batch.iter().flat_map(|file| self.files.planned_reads(file)))
                    }
                }
                self.shared.gate.hear_of(self.number);
            }
            let mut reads: Vec<Read>;
            (reads, later) = later.into_iter().partition(|read| usize::from(read.phase) < end);
            let sweeps = self.order(&mut reads, first..end);
            log::debug!("{disk}: {} reads in {sweeps} sweeps, holds {:?}", reads.len(), self.holds);
            self.load(&reads)?;
            first = end;
            // Look-ups for the next stage would pull the head away from this one.
            while strategy.model.seeks() && !has_metadata && !self.in_flight.is_empty() {
                self.rest()?;
            }
        }
        while !self.in_flight.is_empty() {
            self.rest()?;
        }
        Ok(())
    }

    /// Puts a stage's reads in order and sets the holds of its phases. Returns the sweeps.
    fn order(&mut self, reads: &mut [Read], phases: std::ops::Range<usize>) -> usize {
        let (Shared { plan, phase_starts, clock, .. }, strategy) =
            (self.shared, &self.job.strategy);
        let always = strategy.wait == Wait::Always && plan.phases[phases.start] != UNHELD_PHASE;
        let sweeps = if clock.is_none() || always {
            order_by_address(reads);
            1
        } else {
            order_by_use(reads, &strategy.model)
        };
        for phase in phases {
            let needed = match strategy.wait {
                _ if always => reads.len(),
                Wait::Auto => head_start(reads, &strategy.model, phase as u8, phase_starts[phase]),
                _ => 0,
            };
            self.holds.push_back((phase, if needed == 0 { 0 } else { self.passed + needed }));
        }
        sweeps
    }

    fn load(&mut self, mut reads: &[Read]) -> Result<(), Stopped> {
        self.land()?;
        while !reads.is_empty() {
            let mut indices = BTreeSet::new();
            let fits = |read: &&Read| {
                indices.contains(&read.file) || (indices.len() < BATCH && indices.insert(read.file))
            };
            let batch;
            (batch, reads) = reads.split_at(reads.iter().take_while(fits).count());
            let opened = self.open(&indices);
            self.shared.gate.hear_of(self.number);
            self.start(batch, &opened)?;
        }
        Ok(())
    }

    /// Each file that could be opened, with its size in pages.
    fn open(&mut self, indices: &BTreeSet<usize>) -> HashMap<usize, (File, u64)> {
        let all = &self.job.files;
        let member = |index| all.binary_search_by_key(index, |(at, _)| *at).ok().map(|at| &all[at]);
        let members: Vec<_> = indices.iter().filter_map(member).collect();
        let found = members.iter().zip(self.files.look_up(&members));
        let opened = found.filter_map(|((index, _), found)| {
            let (found, status) = found?;
            let file = self.shared.host.kernel.reopen(found.as_fd()).inspect_err(|_| {
                let path = &self.shared.plan.files[*index].path;
                lock(&self.shared.stats).entry(path).skip = Some(history::Skip::Unreadable);
            });
            Some((*index, (file.ok()?, pages_in(status.stamp.size))))
        });
        opened.collect()
    }

    fn start(
        &mut self,
        batch: &[Read],
        opened: &HashMap<usize, (File, u64)>,
    ) -> Result<(), Stopped> {
        let mut batch = batch.iter().peekable();
        while let Some(next) = batch.peek() {
            self.give_way(next.due_ms)?;
            self.wait_for_room()?;
            let mut requests = Vec::new();
            while let Some(read) = batch.next_if(|_| self.in_flight.has_room()) {
                self.passed += 1;
                let Some((file, size)) = opened.get(&read.file) else { continue };
                let read = Read { pages: read.pages.start..read.pages.end.min(*size), ..*read };
                if !read.pages.is_empty() {
                    requests.push((file.as_fd(), read.pages.clone()));
                    self.headroom.add(&read);
                    self.in_flight.add(read, self.passed - 1);
                }
            }
            self.in_flight.watch_latest(self.files.engine.start_watched_reads(&requests));
        }
        Ok(())
    }

    /// Leaves the disk to a boot that is far behind and waiting, for about every other window.
    fn give_way(&mut self, due_ms: u64) -> Result<(), Stopped> {
        let is_ahead = || self.shared.progress_ms().is_some_and(|at_ms| at_ms + LEAD_MS < due_ms);
        if self.is_trial && is_ahead() && self.contention() == Contention::Precedence {
            while !self.in_flight.is_empty() {
                self.rest()?;
            }
            std::thread::sleep(TURN);
        }
        Ok(())
    }

    fn wait_for_room(&mut self) -> Result<(), Stopped> {
        self.land()?;
        while !self.in_flight.has_room_for_many() {
            self.rest()?;
        }
        let began = Instant::now();
        loop {
            let verdict = self.headroom.check();
            if verdict == Verdict::Go {
                return Ok(());
            }
            // Only the boot can make room, so it must not wait for us.
            self.shared.gate.clear(self.number, Gate::ALL);
            std::thread::sleep(MEMORY_RETRY);
            let landed = self.land();
            // A session ends its replay when it ends. Without one, nothing else would.
            let is_out_of_time =
                self.shared.clock.is_none() && began.elapsed() > self.shared.settings.wait_limit;
            if verdict == Verdict::Pressure && (landed.is_err() || is_out_of_time) {
                return Err(Stopped::UnderPressure);
            }
            landed?;
        }
    }

    fn rest(&mut self) -> Result<(), Stopped> {
        self.in_flight.rest();
        self.land()
    }

    fn contention(&mut self) -> Contention {
        match self.shared.priority {
            Priority::Idle => Contention::Precedence,
            Priority::High if self.job.strategy.model.seeks() => Contention::Alone,
            _ if self.shared.clock.as_ref().is_none_or(|clock| clock.is_held()) => {
                Contention::Alone
            }
            _ => match self.demand.contention() {
                Contention::Demand if self.is_trial => Contention::Precedence,
                contention => contention,
            },
        }
    }

    fn land(&mut self) -> Result<(), Stopped> {
        let contention = self.contention();
        let landed = self.in_flight.land(contention);
        if landed.iter().any(|(_, pages)| !pages.is_empty()) {
            self.shared.gate.hear_of(self.number);
        }
        self.enter(landed);
        let over = self.in_flight.oldest().unwrap_or(self.passed);
        while let Some(&(phase, _)) = self.holds.front().filter(|(_, needed)| *needed <= over) {
            self.shared.gate.clear(self.number, phase + 1);
            self.holds.pop_front();
        }
        if self.stop.load(Relaxed) { Err(Stopped::OnRequest) } else { Ok(()) }
    }

    fn enter(&self, landed: Vec<(Read, PageSet)>) {
        let ms = self.shared.clock.as_ref().map_or(0, |clock| clock.now_ms());
        let mut stats = lock(&self.shared.stats);
        for (read, pages) in landed {
            let loads = pages.runs().map(|pages| Event { pages, phase: read.phase, ms });
            stats.entry(&self.shared.plan.files[read.file].path).loads.extend(loads);
        }
    }
}
