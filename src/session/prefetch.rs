//! The replaying half of a session: which plan it follows, and whether it replays at all.

use super::{Setup, SnapshotExtras};
use crate::calibrate::judge::Evidence;
use crate::calibrate::permit::{self, Permit};
use crate::calibrate::{self, Narrowing};
use crate::clock::Clock;
use crate::history::Role;
use crate::host::volume::{Volume, Volumes};
use crate::plan::pages::PageSet;
use crate::plan::path::FilePath;
use crate::plan::{Plan, PlannedFile, ReplayMode};
use crate::replay::gate::Gate;
use crate::replay::stats::ReplayStats;
use crate::replay::{Priority, Replay};
use crate::store::{self, Workload};
use crate::units::{Bytes, Millis, Pages};
use anyhow::Result;
use log::Level;
use std::cell::Cell;
use std::sync::Arc;

/// A run that has opened the files of this share of the planned pages was not cut short.
const MIN_REACHED_SHARE: f64 = 0.9;

pub(crate) struct Prefetcher {
    setup: Setup,
    clock: Arc<Clock>,
    is_recorded: bool,
    role: Role,
    replay: Option<Replay>,
    narrowing: Narrowing,
    /// No page has been mapped with fault-around on so far.
    is_exact: bool,
    /// For being slower on purpose.
    permit: Cell<Permit>,
    /// The workload's own plan was not found. It may lie on a file system that is mounted later.
    awaits_plan: bool,
}

impl Prefetcher {
    /// It replays nothing until `begin` or `resume`, and then `cover`.
    pub(crate) fn new(setup: &Setup, clock: &Arc<Clock>, role: Role, is_recorded: bool) -> Self {
        let (setup, clock) = (setup.clone(), clock.clone());
        Self {
            setup,
            clock,
            is_recorded,
            role,
            replay: None,
            narrowing: Narrowing::default(),
            is_exact: true,
            permit: Cell::default(),
            awaits_plan: false,
        }
    }

    /// Loads the stored plan at the start of a session.
    pub(crate) fn begin(&mut self) {
        self.role = Role::Learning;
        match self.load_plan() {
            Ok(Some(plan)) => self.follow(plan),
            // The boot has said so already.
            Ok(None) if self.setup.workload == Workload::Later => {}
            Ok(None) => {
                let path = self.setup.host.root.outside(&self.setup.workload.plan());
                log::info!("there is no plan yet at {}, so this run only learns", path.display());
            }
            Err(error) => log::warn!("{error:#}; nothing is replayed this time"),
        }
    }

    /// Stops the workers and the narrowing, and returns what `resume` needs.
    pub(crate) fn suspend(&mut self) -> (ReplayStats, SnapshotExtras) {
        self.is_exact = std::mem::take(&mut self.narrowing).is_exact();
        let stats = self.pause();
        let (gauged, permit) = (stats.gauged.clone(), self.permit.get());
        (stats, SnapshotExtras { gauged, permit, is_exact: self.is_exact })
    }

    /// Carries on from another process's `suspend`.
    pub(crate) fn resume(&mut self, mut stats: ReplayStats, extras: SnapshotExtras) {
        let SnapshotExtras { mut gauged, permit, is_exact } = extras;
        gauged.retain(|_, model| model.is_none_or(|model| model.check().is_ok()));
        (stats.gauged, self.permit, self.is_exact) = (gauged, permit.into(), is_exact);
        // If the plan is damaged, the other process has said so.
        if let Ok(Some(plan)) = self.load_plan() {
            self.follow_midway(plan, stats);
        }
    }

    /// Both processes of a hand-over come to the same choice, since they read the same plan.
    pub(crate) fn start_narrowing(&mut self, volumes: &Volumes) {
        let Setup { host, settings, workload, runtime_dir } = &self.setup;
        calibrate::restore_fault_around(runtime_dir);
        if !self.is_recorded || settings.frozen || !settings.narrow || *workload == Workload::Later
        {
            return;
        }
        let may_be_exact = self.is_exact.then_some(|| {
            let history = store::load_or_default(&host.root, &workload.history());
            calibrate::decide::allows_exact_run(&history) && self.may_be_slow(Level::Debug)
        });
        self.narrowing = match &self.replay {
            // With no use probe, every page in memory looks used however it is mapped.
            Some(replay) if replay.plan().next_boot.rotation.is_some() => return,
            Some(replay) => Narrowing::beside(
                replay,
                host,
                volumes,
                (runtime_dir, settings.limit),
                may_be_exact,
            ),
            // A first boot has nothing to offset the cost, and its disk may be a fast one.
            None if *workload == Workload::Boot => return,
            None => Narrowing::without_plan(host),
        };
    }

    /// Call it once the local file systems are mounted. True if the run has become an ordinary one,
    /// whose replay has yet to `cover` them.
    pub(crate) fn confirm_permit(&mut self) -> bool {
        if self.permit.get() != Permit::Provisional {
            return false;
        }
        self.request_permit(
            false,
            if self.role.is_baseline() { Level::Warn } else { Level::Debug },
        );
        if self.permit.get() == Permit::Granted {
            return false;
        }
        self.narrowing = Narrowing::default();
        let mut stats = self.pause();
        stats.files.values_mut().for_each(|file| file.left_out = PageSet::default());
        if let Ok(Some(plan)) = self.load_plan() {
            self.follow_midway(plan, stats);
        }
        true
    }

    /// Switches to the workload's own plan if its file system has just been mounted.
    pub(crate) fn look_for_late_plan(&mut self) {
        if !self.awaits_plan || !self.setup.host.root.exists(&self.setup.workload.plan()) {
            return;
        }
        match self.load_plan() {
            Ok(plan) => {
                let stats = self.pause();
                if let Some(plan) = plan {
                    self.follow_midway(plan, stats);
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

    pub(crate) fn finish(&mut self) -> (ReplayStats, Evidence) {
        let stats = self.replay.as_mut().map(Replay::finish).unwrap_or_default();
        (stats, std::mem::take(&mut self.narrowing).finish())
    }

    /// The plan that was replayed, without its files, which take much memory.
    pub(crate) fn into_plan(self) -> Option<Plan> {
        let Plan { phases, metadata, disks, next_boot, .. } = self.replay.as_ref()?.plan();
        Some(Plan {
            phases: phases.clone(),
            files: Vec::new(),
            metadata: metadata.clone(),
            disks: disks.clone(),
            next_boot: next_boot.clone(),
        })
    }

    pub(crate) fn role(&self) -> Role {
        self.role
    }

    pub(crate) fn is_replaying(&self) -> bool {
        self.replay.is_some()
    }

    /// Whether it replays, or a plan may yet turn up with a separate `/var`.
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
        let size = |file: &PlannedFile| file.pages().minus(&file.withheld).count();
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

    fn follow(&mut self, plan: Plan) {
        let (mode, baseline) = (plan.next_boot.mode, self.baseline_role(&plan));
        if baseline.is_some() || mode == ReplayMode::NoWait {
            log::info!("this run {}", calibrate::decide::explain(mode));
        }
        if let Some(role) = baseline {
            self.role = role;
            return;
        }
        let replay = self.new_replay(plan, ReplayStats::default());
        calibrate::rotate(&replay);
        self.role = Role::Replay;
        self.replay = Some(replay);
    }

    /// Loads a plan after the boot has started: in a hand-over, or when `/var` appears.
    fn follow_midway(&mut self, plan: Plan, stats: ReplayStats) {
        if self.role.is_baseline() {
            if let Some(role) = self.baseline_role(&plan) {
                self.role = role;
                return;
            }
            self.role = Role::LatePlan;
        }
        self.replay = Some(self.new_replay(plan, stats));
    }

    fn baseline_role(&self, plan: &Plan) -> Option<Role> {
        calibrate::baseline_role(plan).filter(|_| self.may_be_slow(Level::Warn))
    }

    /// A refusal is logged at `level`.
    fn may_be_slow(&self, level: Level) -> bool {
        // Only a recording ends a series of slow runs.
        if self.permit.get() == Permit::Unasked && self.is_recorded {
            let is_early =
                self.setup.workload == Workload::Boot && self.clock.timeline().phases.len() == 1;
            self.request_permit(is_early, level);
        }
        matches!(self.permit.get(), Permit::Provisional | Permit::Granted)
    }

    fn request_permit(&self, is_early: bool, level: Level) {
        let Setup { host, workload, .. } = &self.setup;
        self.permit.set(permit::request(&host.root, workload, is_early).unwrap_or_else(|error| {
            log::log!(level, "this run is prefetched in full after all, because {error:#}");
            Permit::Refused
        }));
    }

    fn new_replay(&self, mut plan: Plan, stats: ReplayStats) -> Replay {
        let Setup { host, settings, workload, .. } = &self.setup;
        if calibrate::has_trials(&plan) && (settings.frozen || !self.may_be_slow(Level::Debug)) {
            calibrate::cancel_trials(&mut plan);
        }
        let priority = match workload {
            Workload::Boot | Workload::Command(_) => Priority::Normal,
            Workload::App(_) => Priority::High,
            Workload::Later => Priority::Idle,
        };
        Replay::new(host, settings, Some(&self.clock), priority, plan, stats)
    }
}
