//! The one engine: replays a plan while it records, then learns. Boots and `run` both use it.

mod disks;
pub mod events;
mod hold;
mod launch;
mod learn;
mod locate;
pub mod orders;
mod outcome;
pub mod publish;
pub mod transfer;
mod trial;

use crate::clock::{Clock, PhaseMark, Timeline};
use crate::host::Host;
use crate::host::root::start_reading;
use crate::host::volume::Volumes;
use crate::plan::history::Role;
use crate::plan::orders::{Orders, Stance};
use crate::plan::trace::Blocks;
use crate::plan::{MOST_PHASES, Plan, narrow};
use crate::record::journal::Journal;
use crate::record::opens::Opens;
use crate::record::{Recorder, metadata};
use crate::replay::ledger::Ledger;
use crate::replay::{Manner, Replay};
use crate::settings::Settings;
use crate::settings::cmdline::Mode;
use crate::store::{self, BINARY, Subject};
use crate::sync::lock;
use anyhow::{Context, Result, bail, ensure};
use disks::DiskLog;
use rustix::fs::OFlags;
use serde::{Deserialize, Serialize};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use trial::{Terms, Trial};

pub use hold::Hold;
pub use trial::undo_leftover;

/// Far above any boot. It bounds our memory during a storm of opens.
const MOST_FILES: usize = 250_000;
/// Any user can cause a launch to be recorded.
const MOST_APP_FILES: usize = 10_000;

const LARGEST_BINARY: u64 = 8 << 20;

/// Where, and for whom, a session runs.
#[derive(Clone)]
pub struct Setup {
    pub host: Arc<Host>,
    pub settings: Arc<Settings>,
    pub subject: Subject,
    pub runtime_dir: PathBuf,
}

pub struct Session {
    pub setup: Setup,
    clock: Arc<Clock>,
    volumes: Arc<Volumes>,
    recorder: Option<Recorder>,
    replay: Option<Replay>,
    /// The plan in use stands in for one whose file system is not mounted yet.
    awaits_plan: bool,
    trial: Option<Trial>,
    mode: Mode,
    role: Role,
    disks: DiskLog,
    /// The metadata that was cached before a command or a launch, and so is none of its doing.
    earlier_blocks: Option<JoinHandle<Vec<Blocks>>>,
    /// Warnings of the process that this one took over from.
    notes: Vec<String>,
}

/// A session in the form in which it passes to another process.
#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    pid: i32,
    timeline: Timeline,
    journal: Journal,
    ledger: Ledger,
    trial: Option<Terms>,
    mode: Mode,
    role: Role,
    disks: DiskLog,
    notes: Vec<String>,
}

impl Session {
    /// Does as much as it can, and logs why if that is less than everything.
    pub fn begin(setup: Setup, mode: Mode, phase: &str) -> Result<(Self, Hold)> {
        let mut session = Self::new(setup, Clock::start(phase), mode, Role::Control)?;
        if mode.records() {
            match Opens::new() {
                Ok(opens) => session.arm(opens, Journal::default())?,
                Err(error) => {
                    log::warn!("fanotify is not available, so nothing is learned: {error}")
                }
            }
        }
        if mode.replays() {
            match session.load_plan() {
                Ok(Some(plan)) => session.follow(plan),
                Ok(None) => {
                    let plan = session.setup.host.root.outside(&session.setup.subject.plan());
                    log::info!(
                        "there is no plan yet at {}, so this run only learns",
                        plan.display()
                    );
                    session.role = Role::Learning;
                }
                Err(error) => {
                    log::warn!("{error:#}; nothing is replayed this time");
                    session.role = Role::Learning;
                }
            }
        }
        if session.setup.subject != Subject::Boot && session.recorder.is_some() {
            let (host, volumes) = (session.setup.host.clone(), session.volumes.clone());
            let look = move || metadata::cached_blocks(&host, &volumes);
            session.earlier_blocks = thread::Builder::new().spawn(look).ok();
        }
        session.carry_on()?;
        let hold = session.hold(0);
        Ok((session, hold))
    }

    /// Carries on from another process's snapshot, once `carry_on` is called.
    pub fn adopt(setup: Setup, snapshot: Snapshot, group: Option<OwnedFd>) -> Result<Self> {
        let Snapshot { pid, mut timeline, journal, ledger, trial, mode, role, disks, notes } =
            snapshot;
        // Whoever was held by the old process goes on when that one ends.
        timeline
            .phases
            .iter_mut()
            .for_each(|at| at.released_ms = at.released_ms.or(Some(at.start_ms)));
        let mut session = Self::new(setup, Clock::resume(timeline), mode, role)?;
        (session.disks, session.notes) = (disks, notes);
        if let Some(group) = group {
            session.arm(Opens::adopt(group, pid), journal)?;
        }
        if mode.replays()
            && let Ok(Some(plan)) = session.load_plan()
        {
            session.follow_midway(plan, ledger);
        }
        session.trial =
            trial.and_then(|terms| Trial::begin(&session.setup, &session.volumes, terms));
        Ok(session)
    }

    fn new(setup: Setup, clock: Clock, mode: Mode, role: Role) -> Result<Self> {
        let volumes = Volumes::default().rescan(&setup.host).context("cannot list the mounts")?;
        if volumes.iter().next().is_none() {
            let root = setup.host.root.outside("");
            bail!("no file system at or under {} is on a local disk", root.display());
        }
        Ok(Self {
            setup,
            clock: Arc::new(clock),
            volumes: Arc::new(volumes),
            recorder: None,
            replay: None,
            awaits_plan: false,
            trial: None,
            mode,
            role,
            disks: DiskLog::default(),
            earlier_blocks: None,
            notes: Vec::new(),
        })
    }

    fn arm(&mut self, opens: Opens, journal: Journal) -> Result<()> {
        let Setup { host, settings, subject, .. } = &self.setup;
        let most = if matches!(subject, Subject::App(_)) { MOST_APP_FILES } else { MOST_FILES };
        let recorder = Recorder::new(host, settings, &self.clock, opens, journal, most)?;
        recorder.watch(&self.volumes);
        self.disks.notice(host, &self.volumes);
        self.recorder = Some(recorder);
        Ok(())
    }

    fn load_plan(&mut self) -> Result<Option<Plan>> {
        let loaded = store::load_plan(&self.setup.host.root, &self.setup.subject);
        let own = self.setup.subject.plan();
        self.awaits_plan =
            matches!(&loaded, Ok(found) if found.as_ref().is_none_or(|(_, at)| *at != own));
        Ok(loaded?.map(|(plan, _)| plan))
    }

    fn replay_of(&self, plan: Plan, ledger: Ledger) -> Replay {
        let Setup { host, settings, subject, .. } = &self.setup;
        let manner =
            if matches!(subject, Subject::App(_)) { Manner::Urgent } else { Manner::Usual };
        Replay::new(host, settings, Some(&self.clock), manner, plan, ledger)
    }

    /// Sets up the replay as the plan's orders say.
    fn follow(&mut self, plan: Plan) {
        let idle_role = self.idle_role(&plan);
        if idle_role.is_some() || plan.orders.stance == Stance::NoWait {
            log::info!("this run {}", plan.orders.stance.explanation());
        }
        if let Some(role) = idle_role {
            self.role = role;
            return;
        }
        let replay = self.replay_of(plan, Ledger::default());
        let shared = &replay.shared;
        self.role = Role::Replay;
        let learns = self.recorder.is_some() && !self.setup.settings.frozen;
        if let Some(turn) = shared.plan.orders.rotation.filter(|_| learns) {
            let mut ledger = lock(&shared.ledger);
            for file in
                shared.plan.files.iter().filter(|f| narrow::sits_out(f.path.as_bytes(), turn))
            {
                ledger.entry(&file.path).left_out = file.pages();
            }
        } else if learns && self.setup.subject == Subject::Boot {
            self.trial = Trial::arrange(&self.setup, &self.volumes, &replay);
            self.role = if self.trial.is_some() { Role::Trial } else { Role::Replay };
        }
        self.replay = Some(replay);
    }

    /// Starts the threads, at first or after `suspend`.
    pub fn carry_on(&mut self) -> Result<()> {
        if let Some(replay) = &mut self.replay {
            replay.cover(&self.volumes);
        }
        // A plan may yet turn up, when its file system is mounted.
        let may_replay =
            self.replay.is_some() || (self.awaits_plan && !self.setup.host.root.exists("/var/lib"));
        let started = self.recorder.as_mut().map_or(Ok(()), |recorder| recorder.run(may_replay));
        started.context("cannot start the recorder")
    }

    /// Stops the threads. Returns the state, and the fanotify group if there is one.
    pub fn suspend(&mut self) -> (Snapshot, Option<BorrowedFd<'_>>) {
        let ledger = self.replay.as_mut().map(Replay::stop).unwrap_or_default();
        self.recorder.as_mut().map(Recorder::pause);
        let (journal, group) = self.recorder.as_ref().map(Recorder::snapshot).unzip();
        let snapshot = Snapshot {
            pid: std::process::id() as i32,
            timeline: self.clock.with(|timeline| timeline.clone()),
            journal: journal.unwrap_or_default(),
            ledger,
            trial: self.trial.take().map(Trial::end),
            mode: self.mode,
            role: self.role,
            disks: self.disks.clone(),
            notes: [self.notes.clone(), crate::logging::warnings()].concat(),
        };
        (snapshot, group)
    }

    /// Records and replays whatever has been mounted since the last call.
    pub fn notice_mounts(&mut self) {
        let Ok(volumes) = self.volumes.rescan(&self.setup.host) else { return };
        let known = |new| self.volumes.iter().any(|old| Arc::ptr_eq(old, new));
        let gained = !volumes.iter().all(known);
        self.volumes = Arc::new(volumes);
        if let Some(recorder) = &self.recorder {
            recorder.watch(&self.volumes);
        }
        if !gained {
            return;
        }
        self.disks.notice(&self.setup.host, &self.volumes);
        if self.awaits_plan && self.setup.host.root.exists(&self.setup.subject.plan()) {
            match self.load_plan() {
                Ok(plan) => {
                    let ledger = self.replay.as_mut().map(Replay::stop).unwrap_or_default();
                    if let Some(plan) = plan {
                        self.follow_midway(plan, ledger);
                    }
                }
                Err(error) => log::warn!("{error:#}; only the root file system is replayed"),
            }
        }
        if let Some(replay) = &mut self.replay {
            replay.cover(&self.volumes);
        }
    }

    pub fn enter_phase(&mut self, name: &str) -> Result<Hold> {
        let phases = self.clock.with(|timeline| timeline.phases.clone());
        if phases.last().is_some_and(|current| current.name == name) {
            return Ok(self.hold(phases.len() - 1));
        }
        ensure!(phases.len() < MOST_PHASES, "a boot has {MOST_PHASES} phases at most");
        self.notice_mounts();
        let begin = || {
            // Times are in whole milliseconds, and the current one belongs to the old phase.
            let start_ms = self.clock.now_ms() + 1;
            let mark = PhaseMark { name: name.to_owned(), start_ms, released_ms: None };
            self.clock.with(|timeline| timeline.phases.push(mark));
            start_ms
        };
        match &self.recorder {
            Some(recorder) => recorder.between_phases(begin),
            None => drop(begin()),
        }
        Ok(self.hold(phases.len()))
    }

    fn hold(&self, mark: usize) -> Hold {
        let replay = self.replay.as_ref().map(|replay| replay.shared.clone());
        Hold { clock: self.clock.clone(), mark, replay, limit: self.setup.settings.wait_limit }
    }

    /// With no plan, our own units would fault the binary in piece by piece, while the boot waits.
    pub fn load_own_binary(&self) {
        let flags = OFlags::RDONLY | OFlags::NOATIME | OFlags::NONBLOCK;
        let binary = self.replay.is_none().then(|| self.setup.host.root.open_inside(BINARY, flags));
        binary.and_then(Result::ok).inspect(|binary| start_reading(binary, LARGEST_BINARY));
    }

    /// The unit that stands for the end of the boot is up.
    pub fn mark_booted(&self) {
        let now_ms = self.clock.now_ms();
        self.clock.with(|timeline| timeline.booted_ms = timeline.booted_ms.or(Some(now_ms)));
    }

    /// Does what is due. Returns when to call again, or None once the time limit is reached.
    pub fn attend(&mut self) -> Option<Duration> {
        let progress_ms = self.replay.as_ref().and_then(|replay| replay.shared.progress_ms());
        self.trial.take_if(|trial| trial.is_over(progress_ms.unwrap_or(u64::MAX)));
        let elapsed = Duration::from_millis(self.clock.now_ms().into());
        let left = self.setup.settings.limit.checked_sub(elapsed)?;
        Some(if self.trial.is_some() { left.min(trial::CHECK_PERIOD) } else { left })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.replay.as_mut().map(Replay::stop);
    }
}

/// Loads a whole plan and returns when it is in memory. Nothing is recorded.
pub fn replay_now(
    host: &Arc<Host>,
    settings: &Arc<Settings>,
    plan: Plan,
    manner: Manner,
) -> Result<Ledger> {
    let volumes = Volumes::default().rescan(host).context("cannot list the mounts")?;
    let plan = Plan { orders: Orders::default(), ..plan };
    let mut replay = Replay::new(host, settings, None, manner, plan, Ledger::default());
    replay.cover(&volumes);
    Ok(replay.complete())
}

/// Where the history goes when the state cannot be written, as on a read-only system.
pub fn volatile_history(runtime_dir: &Path) -> PathBuf {
    runtime_dir.join("boot.history")
}
