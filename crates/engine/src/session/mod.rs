//! One live run of a workload: it replays the plan, records what is really used, and then learns.
//!
//! The same [`Session`] serves a boot, a command under `run` and an application's launch. It only
//! connects its parts, which know nothing of each other: `mounts` follows the file systems as they
//! come and go, `prefetch` replays, and `learn` records. When the run is over, `learn` stores a
//! trace and a line of history, and calls the planner for the next plan.
//!
//! A session can also be suspended, and carried on by another process from a [`Snapshot`]. That is
//! how a boot's session gets from the initramfs into the real root.

mod caveats;
mod disks;
mod ending;
mod hold;
mod learn;
mod lesson;
mod mounts;
mod outcome;
mod prefetch;
mod snapshot;

pub(crate) use hold::Hold;
pub use lesson::load_history;
pub use snapshot::Snapshot;

use crate::calibrate::run::RunState;
use crate::clock::{Clock, PhaseMark, Startup};
use crate::record::Recorder;
use crate::record::openers::Openers;
use crate::record::opens::Opens;
use crate::settings::cmdline::Mode;
use crate::setup::Setup;
use crate::store::BOOT_PROGRAM;
use anyhow::{Context, Result, ensure};
use learn::{Learner, Replayed};
use linux::Host;
use linux::files::root::start_reading;
use linux::mounts::volume::Volume;
use model::history::Role;
use model::history::score::tick_at;
use model::plan::MAX_PHASES;
use model::plan::path::FilePath;
use model::units::{Bytes, Millis};
use mounts::Mounts;
use prefetch::Prefetcher;
use serde::{Deserialize, Serialize};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

const MAX_BINARY_SIZE: Bytes = Bytes::mib(8);

pub struct Session {
    setup: Setup,
    mode: Mode,
    clock: Arc<Clock>,
    mounts: Mounts,
    prefetcher: Prefetcher,
    /// None if nothing is recorded.
    learner: Option<Learner>,
    /// When the caller expects to finish the session.
    expected_end: Option<Millis>,
}

/// How far a session has got.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub loaded_bytes: Bytes,
    /// None if nothing is replayed.
    pub planned_bytes: Option<Bytes>,
    pub ends_in_ms: Option<Millis>,
    pub limit_in_ms: Millis,
}

impl Session {
    /// Begins a session. If recording or replay is not possible, it logs why and goes on with the
    /// other.
    pub fn begin(setup: Setup, mode: Mode, phase: &str) -> Result<(Self, Hold)> {
        Self::begin_for(setup, mode, phase, Openers::All)
    }

    /// Like `begin`, but only the opens of `openers` are recorded.
    pub fn begin_for(
        setup: Setup,
        mode: Mode,
        phase: &str,
        openers: Openers,
    ) -> Result<(Self, Hold)> {
        let clock = Arc::new(Clock::start(phase));
        let mounts = Mounts::scan(&setup)?;
        let mut learner = None;
        if mode.records() {
            match Opens::new().map(|opens| opens.restricted_to(openers)) {
                Ok(opens) => learner = Some(Learner::new(&setup, &clock, mounts.volumes(), opens)?),
                Err(error) => {
                    log::warn!("fanotify is not available, so nothing is learned: {error}");
                }
            }
        }
        let state = RunState::new(if mode.replays() { Role::Learning } else { Role::Control });
        let mut prefetcher = Prefetcher::new(&setup, &clock, learner.is_some(), state);
        if mode.replays() {
            prefetcher.begin();
        }
        if let Some(learner) = &mut learner
            && !setup.workload.policy().is_boot
        {
            learner.discount_cached_metadata(mounts.volumes());
        }
        let mut session =
            Self { setup, mode, clock, mounts, prefetcher, learner, expected_end: None };
        session.start_threads()?;
        let hold = session.hold(0);
        Ok((session, hold))
    }

    /// Stops the threads. Returns the state, and the fanotify group if there is one.
    pub(crate) fn suspend(&mut self) -> (Snapshot, Option<BorrowedFd<'_>>) {
        let (stats, calibration) = self.prefetcher.suspend();
        let (learned, group) = self.learner.as_mut().map(Learner::suspend).unzip();
        let snapshot = Snapshot {
            pid: std::process::id().cast_signed(),
            mode: self.mode,
            timeline: self.clock.timeline().clone(),
            stats,
            calibration,
            learned: learned.unwrap_or_default(),
        };
        (snapshot, group)
    }

    /// Takes over from another process's `suspend`. Call `start_threads` next.
    pub(crate) fn adopt(setup: Setup, snapshot: Snapshot, group: Option<OwnedFd>) -> Result<Self> {
        let Snapshot { pid, mode, mut timeline, stats, calibration, learned } = snapshot;
        // A client that the old process was holding is released when that process ends.
        for phase in &mut timeline.phases {
            phase.released.get_or_insert(phase.start);
        }
        let clock = Arc::new(Clock::resume(timeline));
        let mounts = Mounts::scan(&setup)?;
        let mut learner = None;
        if let Some(group) = group {
            let opens = Opens::adopt(group, pid);
            learner = Some(Learner::resume(&setup, &clock, mounts.volumes(), opens, learned)?);
        }
        let mut prefetcher = Prefetcher::new(&setup, &clock, learner.is_some(), calibration);
        if mode.replays() {
            prefetcher.resume(stats);
        }
        Ok(Self { setup, mode, clock, mounts, prefetcher, learner, expected_end: None })
    }

    /// Starts the threads of a new session, or restarts them after `suspend` or `adopt`.
    pub(crate) fn start_threads(&mut self) -> Result<()> {
        self.prefetcher.cover(self.mounts.volumes());
        self.prefetcher.start_narrowing(self.mounts.volumes());
        if let Some(learner) = &mut self.learner {
            learner.run(self.prefetcher.may_replay()).context("cannot start the recorder")?;
        }
        Ok(())
    }

    /// Does what is due. Returns when to call again, or None once the time limit is reached.
    pub fn tick(&mut self) -> Option<Duration> {
        let time_left = self.setup.settings.limit.checked_sub(self.clock.now().into())?;
        let lasting = self.mounts.take_lasting();
        self.record(&lasting);
        Some(self.mounts.next_lasting().map_or(time_left, |next| next.min(time_left)))
    }

    /// Records and replays what has been mounted since the last call, and lets go of what has left.
    pub fn update_mounts(&mut self) {
        let change = self.rescan();
        if change.gained {
            if let Some(learner) = &mut self.learner {
                learner.add_disks(self.mounts.volumes());
            }
            self.prefetcher.look_for_late_plan();
            // If the plan has files on a mount, the mount stayed in earlier boots, so it needs no
            // grace period.
            let is_boot = self.setup.workload.policy().is_boot;
            let expected = self.mounts.take_if(|v| !is_boot || self.prefetcher.has_files_on(v));
            self.record(&expected);
        }
        if change.gained || change.lost {
            self.prefetcher.cover(self.mounts.volumes());
        }
    }

    pub fn enter_phase(&mut self, name: &str) -> Result<Hold> {
        let phases = self.clock.timeline().phases.clone();
        if phases.last().is_some_and(|current| current.name == name) {
            return Ok(self.hold(phases.len() - 1));
        }
        ensure!(phases.len() < MAX_PHASES, "a boot has {MAX_PHASES} phases at most");
        self.update_mounts();
        self.record_all_mounts();
        if self.prefetcher.confirm_permit() {
            self.prefetcher.cover(self.mounts.volumes());
        }
        let begin = || {
            // Times are in whole milliseconds, and the current one belongs to the old phase.
            let start = self.clock.now() + Millis(1);
            let mark = PhaseMark { name: name.to_owned(), start, released: None };
            self.clock.timeline().phases.push(mark);
            start
        };
        if let Some(recorder) = self.recorder() {
            recorder.between_phases(begin);
        } else {
            begin();
        }
        Ok(self.hold(phases.len()))
    }

    /// Notes that the `end_unit` is up.
    pub(crate) fn mark_booted(&self) {
        let now = self.clock.now();
        self.clock.timeline().booted.get_or_insert(now);
    }

    pub(crate) fn mark_settling(&mut self, has_desktop: bool, ends_in: Option<Millis>) {
        let now = self.clock.now();
        self.expected_end = ends_in.map(|left| now + left);
        if has_desktop {
            self.clock.timeline().desktop = Some(now);
        }
    }

    pub(crate) fn mark_startup(&self, startup: Option<Startup>) {
        self.clock.timeline().startup = startup;
    }

    pub fn progress(&self) -> Progress {
        let (now, limit) = (self.clock.now(), Millis::from(self.setup.settings.limit));
        let (loaded, planned_bytes) = self.prefetcher.loaded_and_planned().unzip();
        Progress {
            loaded_bytes: loaded.unwrap_or_default(),
            planned_bytes,
            ends_in_ms: self.expected_end.map(|end| end.min(limit) - now),
            limit_in_ms: limit - now,
        }
    }

    /// Returns when everything is on disk, and nothing of ours holds a file system.
    pub fn finish(mut self) -> Result<()> {
        let (stats, mut evidence) = self.prefetcher.finish();
        evidence.is_cut_short =
            self.is_short_of_plan() && !self.prefetcher.has_most_among(self.opened());
        self.rescan();
        self.record_all_mounts();
        let Self { mounts, prefetcher, learner, .. } = self;
        let Some(learner) = learner else { return Ok(()) };
        let (role, plan) = (prefetcher.role(), prefetcher.into_plan());
        learner.finish(&mounts, Replayed { role, plan, stats, evidence })
    }

    pub fn host(&self) -> &Host {
        &self.setup.host
    }

    /// Prefetches the boot's program if there is no plan. Our own units would otherwise fault it in
    /// piece by piece, while the boot waits.
    pub(crate) fn load_own_binary(&self) {
        if !self.prefetcher.is_replaying()
            && let Ok(Some(binary)) = self.host().root.open_regular(BOOT_PROGRAM)
        {
            start_reading(&binary, MAX_BINARY_SIZE);
        }
    }

    /// Records a file that was opened before the session began.
    pub fn include(&self, file: BorrowedFd) {
        if let Some(recorder) = self.recorder() {
            recorder.include(file);
        }
    }

    /// The files opened so far, in order.
    pub fn opened(&self) -> Vec<FilePath> {
        self.recorder().map(Recorder::opened).unwrap_or_default()
    }

    /// How long the disks have been busy with reads, whoever asked for them.
    pub fn time_reading(&self) -> Duration {
        self.clock.timeline().time_reading().into()
    }

    /// What the disks have read within the last `period`.
    pub fn read_lately(&self, period: Duration) -> Bytes {
        let (now, timeline) = (self.clock.now(), self.clock.timeline());
        let until = |time| tick_at(&timeline.ticks, time).read_bytes;
        until(Millis::MAX) - until(now - period.into())
    }

    /// Whether earlier runs went on using new pages for longer than this one has worked so far.
    pub fn is_short_of_plan(&self) -> bool {
        self.prefetcher.planned_duration() > self.clock.work_time()
    }

    fn recorder(&self) -> Option<&Recorder> {
        self.learner.as_ref().map(Learner::recorder)
    }

    fn hold(&self, mark: usize) -> Hold {
        let name = self.clock.timeline().phases[mark].name.clone();
        let gate = self.prefetcher.gate_for(&name);
        Hold::new(self.clock.clone(), mark, gate, self.setup.settings.wait_limit)
    }

    fn rescan(&mut self) -> mounts::MountChange {
        let change = self.mounts.rescan(&self.setup.host);
        if change.gained {
            self.setup.settings.follow_links(&self.setup.host);
        }
        if let Some(recorder) = self.recorder() {
            recorder.set_volumes(self.mounts.volumes());
        }
        change
    }

    fn record_all_mounts(&mut self) {
        let all = self.mounts.take_if(|_| true);
        self.record(&all);
    }

    fn record(&self, volumes: &[Arc<Volume>]) {
        let Some(recorder) = self.recorder() else { return };
        for volume in volumes {
            recorder.watch(volume);
        }
    }
}
