//! The replaying half of a session: which plan it follows, and whether it replays at all.

use super::Setup;
use crate::calibrate::judge::Evidence;
use crate::calibrate::{self, Narrowing};
use crate::clock::Clock;
use crate::history::Role;
use crate::host::volume::{Volume, Volumes};
use crate::plan::{Plan, ReplayMode};
use crate::replay::gate::Gate;
use crate::replay::stats::ReplayStats;
use crate::replay::{Priority, Replay};
use crate::store::{self, Workload};
use crate::units::Millis;
use anyhow::Result;
use std::sync::Arc;

pub(crate) struct Prefetcher {
    setup: Setup,
    clock: Arc<Clock>,
    is_recorded: bool,
    role: Role,
    replay: Option<Replay>,
    narrowing: Narrowing,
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
    pub(crate) fn suspend(&mut self) -> ReplayStats {
        self.narrowing = Narrowing::default();
        self.pause()
    }

    /// Carries on from another process's `suspend`.
    pub(crate) fn resume(&mut self, stats: ReplayStats) {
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
        self.narrowing = match &self.replay {
            // With no use probe, every page in memory looks used however it is mapped.
            Some(replay) if replay.plan().next_boot.rotation.is_some() => return,
            Some(replay) => Narrowing::beside(replay, host, volumes, runtime_dir, settings.limit),
            // A first boot has nothing to offset the cost, and its disk may be a fast one.
            None if *workload == Workload::Boot => return,
            None => Narrowing::without_plan(host),
        };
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
        if self.is_recorded && !self.setup.settings.frozen {
            calibrate::rotate(&replay);
        }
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
        // Only a recording counts control boots down, so without one they would never end.
        if self.is_recorded { calibrate::baseline_role(plan) } else { None }
    }

    fn new_replay(&self, plan: Plan, stats: ReplayStats) -> Replay {
        let Setup { host, settings, workload, .. } = &self.setup;
        let priority = match workload {
            Workload::Boot | Workload::Command(_) => Priority::Normal,
            Workload::App(_) => Priority::High,
            Workload::Later => Priority::Idle,
        };
        Replay::new(host, settings, Some(&self.clock), priority, plan, stats)
    }
}
