//! The replaying half of a session: which plan it follows, and whether it replays at all.

use crate::calibrate::judge::Evidence;
use crate::calibrate::run::{Calibration, RunState};
use crate::clock::Clock;
use crate::replay::Replay;
use crate::replay::gate::Gate;
use crate::replay::stats::ReplayStats;
use crate::setup::Setup;
use crate::store;
use anyhow::Result;
use linux::mounts::volume::{Volume, Volumes};
use model::history::Role;
use model::plan::path::FilePath;
use model::plan::{Plan, PlannedFile};
use model::units::{Bytes, Millis, Pages};
use std::sync::Arc;

/// A run that has opened the files of this share of the planned pages was not cut short.
const MIN_REACHED_SHARE: f64 = 0.9;

pub(crate) struct Prefetcher {
    setup: Setup,
    clock: Arc<Clock>,
    calibration: Calibration,
    replay: Option<Replay>,
    /// True if the workload's own plan was not found. It may lie on a file system that is mounted
    /// later.
    awaits_plan: bool,
}

impl Prefetcher {
    /// Nothing is replayed until `begin` or `resume` has loaded the plan and `cover` has been
    /// called.
    pub fn new(setup: &Setup, clock: &Arc<Clock>, is_recorded: bool, state: RunState) -> Self {
        let calibration = Calibration::new(setup, clock, is_recorded, state);
        let (setup, clock) = (setup.clone(), clock.clone());
        Self { setup, clock, calibration, replay: None, awaits_plan: false }
    }

    /// Loads the stored plan at the start of a session.
    pub fn begin(&mut self) {
        match self.load_plan() {
            Ok(Some(plan)) => {
                let plan = self.calibration.begin(plan);
                self.replay = plan.map(|plan| self.new_replay(plan, ReplayStats::default()));
            }
            Ok(None) if !self.setup.workload.policy().is_timed => {}
            Ok(None) => {
                let path = self.setup.host.root.outside(self.setup.workload.plan());
                log::info!("there is no plan yet at {}, so this run only learns", path.display());
            }
            Err(error) => log::warn!("{error:#}; nothing is replayed this time"),
        }
    }

    /// Stops the workers and the narrowing, and returns what another process needs to carry on.
    pub(crate) fn suspend(&mut self) -> (ReplayStats, RunState) {
        let state = self.calibration.suspend();
        (self.pause(), state)
    }

    /// Loads the plan again, and carries on with what `stats` does not list as loaded.
    pub fn resume(&mut self, stats: ReplayStats) {
        // An error is not logged here, because the first attempt to load the plan has done that.
        if let Ok(Some(plan)) = self.load_plan() {
            self.carry_on(plan, stats);
        }
    }

    pub(crate) fn start_narrowing(&mut self, volumes: &Volumes) {
        self.calibration.start_narrowing(self.replay.as_ref(), volumes);
    }

    /// Call this once the local file systems are mounted. Returns true if a slow run has become an
    /// ordinary one, and `cover` must be called again.
    pub(crate) fn confirm_permit(&mut self) -> bool {
        let is_withdrawn = self.calibration.is_permit_withdrawn();
        if is_withdrawn {
            let stats = self.pause();
            self.resume(stats);
        }
        is_withdrawn
    }

    /// Switches to the workload's own plan if its file system has just been mounted.
    pub(crate) fn look_for_late_plan(&mut self) {
        if !self.awaits_plan || !self.setup.host.root.exists(self.setup.workload.plan()) {
            return;
        }
        match self.load_plan() {
            Ok(plan) => {
                let stats = self.pause();
                if let Some(plan) = plan {
                    self.carry_on(plan, stats);
                }
            }
            Err(error) => log::warn!("{error:#}; only the root file system is replayed"),
        }
    }

    /// Starts or restarts the workers for these volumes.
    pub(crate) fn cover(&mut self, volumes: &Volumes) {
        if let Some(replay) = &mut self.replay {
            replay.cover(volumes);
        }
    }

    pub fn finish(&mut self) -> (ReplayStats, Evidence) {
        let stats = self.replay.as_mut().map(Replay::finish).unwrap_or_default();
        (stats, self.calibration.finish())
    }

    /// The plan that was replayed, without its files, which take much memory.
    pub(crate) fn into_plan(self) -> Option<Plan> {
        let Plan { phases, metadata, disks, next_run, began_ns, .. } = self.replay.as_ref()?.plan();
        Some(Plan {
            phases: phases.clone(),
            files: Vec::new(),
            metadata: metadata.clone(),
            disks: disks.clone(),
            next_run: *next_run,
            began_ns: *began_ns,
        })
    }

    pub fn role(&self) -> Role {
        self.calibration.role()
    }

    pub(crate) fn is_replaying(&self) -> bool {
        self.replay.is_some()
    }

    /// Returns true if we are replaying, or if a plan may still turn up when a separate `/var` is
    /// mounted.
    pub(crate) fn may_replay(&self) -> bool {
        self.is_replaying() || (self.awaits_plan && !self.setup.host.root.exists("/var/lib"))
    }

    pub(crate) fn planned_duration(&self) -> Millis {
        self.replay.as_ref().map_or(Millis::ZERO, |replay| replay.plan().duration())
    }

    /// Whether nearly all of the plan's pages are in these files.
    pub(crate) fn has_most_among(&self, mut paths: Vec<FilePath>) -> bool {
        paths.sort_unstable();
        let files = || self.replay.iter().flat_map(|replay| &replay.plan().files);
        let size = |file: &PlannedFile| file.loaded_pages().count();
        let among = files().filter(|file| paths.binary_search(&file.path).is_ok());
        among.map(size).sum::<Pages>()
            >= files().map(size).sum::<Pages>().mul_f64(MIN_REACHED_SHARE)
    }

    pub(crate) fn loaded_and_planned(&self) -> Option<(Bytes, Bytes)> {
        self.replay.as_ref().map(Replay::loaded_and_planned)
    }

    pub(crate) fn has_files_on(&self, volume: &Volume) -> bool {
        let Some(replay) = &self.replay else { return false };
        replay.plan().files.iter().any(|file| file.path.starts_with(&volume.point))
    }

    /// The gate, and the phase's index in the plan. None if the plan has no such phase.
    pub(crate) fn gate_for(&self, phase: &str) -> Option<(Arc<Gate>, usize)> {
        let replay = self.replay.as_ref()?;
        Some((replay.gate(), replay.plan().phase_index(phase)?))
    }

    fn pause(&mut self) -> ReplayStats {
        self.replay.as_mut().map(Replay::pause).unwrap_or_default()
    }

    fn load_plan(&mut self) -> Result<Option<Plan>> {
        let Setup { host, workload, .. } = &self.setup;
        self.awaits_plan = false;
        let found = store::load_plan(&host.root, workload)?;
        self.awaits_plan = found.as_ref().is_none_or(|(_, path)| *path != workload.plan());
        Ok(found.map(|(plan, _)| plan))
    }

    fn carry_on(&mut self, plan: Plan, stats: ReplayStats) {
        if let Some(plan) = self.calibration.carry_on(plan) {
            self.replay = Some(self.new_replay(plan, stats));
        }
    }

    fn new_replay(&self, plan: Plan, stats: ReplayStats) -> Replay {
        let Setup { host, settings, workload, .. } = &self.setup;
        Replay::new(host, settings, Some(&self.clock), workload.policy().priority, plan, stats)
    }
}
