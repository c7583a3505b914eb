//! Which plan a session replays, and how it obeys that plan's orders.

use super::trial::Trial;
use super::{Session, Setup};
use crate::history::Role;
use crate::host::root::start_reading;
use crate::plan::orders::ReplayMode;
use crate::plan::{Plan, narrow};
use crate::replay::stats::ReplayStats;
use crate::replay::{Priority, Replay};
use crate::store::{self, BINARY, Workload};
use crate::sync::lock;
use anyhow::Result;

const LARGEST_BINARY: u64 = 8 << 20;

impl Session {
    pub(super) fn follow_stored_plan(&mut self) {
        match self.load_plan() {
            Ok(Some(plan)) => self.follow(plan),
            Ok(None) => {
                let plan = self.setup.host.root.outside(&self.setup.workload.plan());
                log::info!("there is no plan yet at {}, so this run only learns", plan.display());
                self.role = Role::Learning;
            }
            Err(error) => {
                log::warn!("{error:#}; nothing is replayed this time");
                self.role = Role::Learning;
            }
        }
    }

    /// Takes up the plan if its file system has just been mounted.
    pub(super) fn follow_late_plan(&mut self) {
        if self.awaits_plan && self.setup.host.root.exists(&self.setup.workload.plan()) {
            match self.load_plan() {
                Ok(plan) => {
                    let stats = self.replay.as_mut().map(Replay::stop).unwrap_or_default();
                    if let Some(plan) = plan {
                        self.follow_midway(plan, stats);
                    }
                }
                Err(error) => log::warn!("{error:#}; only the root file system is replayed"),
            }
        }
    }

    /// With no plan, our own units would fault the binary in piece by piece, while the boot waits.
    pub fn load_own_binary(&self) {
        let binary = self.replay.is_none().then(|| self.setup.host.root.open_regular(BINARY));
        binary.and_then(|opened| opened.ok()?).inspect(|at| start_reading(at, LARGEST_BINARY));
    }

    pub(super) fn load_plan(&mut self) -> Result<Option<Plan>> {
        let loaded = store::load_plan(&self.setup.host.root, &self.setup.workload);
        let own = self.setup.workload.plan();
        self.awaits_plan =
            matches!(&loaded, Ok(found) if found.as_ref().is_none_or(|(_, at)| *at != own));
        Ok(loaded?.map(|(plan, _)| plan))
    }

    fn replay_of(&self, plan: Plan, stats: ReplayStats) -> Replay {
        let Setup { host, settings, workload, .. } = &self.setup;
        let priority =
            if matches!(workload, Workload::App(_)) { Priority::High } else { Priority::Normal };
        Replay::new(host, settings, Some(&self.clock), priority, plan, stats)
    }

    /// Sets up the replay as the plan's orders say.
    fn follow(&mut self, plan: Plan) {
        let idle_role = self.idle_role(&plan);
        if idle_role.is_some() || plan.next_boot.mode == ReplayMode::NoWait {
            log::info!("this run {}", plan.next_boot.mode.explanation());
        }
        if let Some(role) = idle_role {
            self.role = role;
            return;
        }
        let replay = self.replay_of(plan, ReplayStats::default());
        let shared = &replay.shared;
        self.role = Role::Replay;
        let learns = self.recorder.is_some() && !self.setup.settings.frozen;
        if let Some(turn) = shared.plan.next_boot.rotation.filter(|_| learns) {
            let mut stats = lock(&shared.stats);
            for file in
                shared.plan.files.iter().filter(|f| narrow::sits_out(f.path.as_bytes(), turn))
            {
                stats.entry(&file.path).left_out = file.pages();
            }
        } else if learns && self.setup.workload == Workload::Boot {
            self.trial = Trial::arrange(&self.setup, &self.volumes, &replay);
            self.role = if self.trial.is_some() { Role::Trial } else { Role::Replay };
        }
        self.replay = Some(replay);
    }

    /// The boot's role, if its orders are to replay nothing.
    fn idle_role(&self, plan: &Plan) -> Option<Role> {
        // Only a recording can end such orders, so without one they would hold for ever.
        self.recorder.as_ref()?;
        match plan.next_boot.mode {
            ReplayMode::Control => Some(Role::Control),
            ReplayMode::StandDown => Some(Role::StoodDown),
            ReplayMode::Replay | ReplayMode::NoWait => None,
        }
    }

    /// Takes up a plan when the boot is under way: after a hand-over, or when `/var` appears.
    pub(super) fn follow_midway(&mut self, plan: Plan, stats: ReplayStats) {
        if self.role.is_baseline() {
            if let Some(role) = self.idle_role(&plan) {
                self.role = role;
                return;
            }
            self.role = Role::LatePlan;
        }
        self.replay = Some(self.replay_of(plan, stats));
    }
}
