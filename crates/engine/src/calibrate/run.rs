//! Calibration during one run: it follows the plan's `NextRun`, and gathers the evidence.
//!
//! A control run, an exact run and a run with trials are all slower on purpose. Each needs a
//! [`Permit`], and without one the run becomes an ordinary replay:
//!
//! ```text
//! Unasked ──▶ Granted
//!    │  └───▶ Provisional ──▶ Granted or Refused, once the state can be written
//!    └──────▶ Refused
//! ```

use super::decide::explain;
use super::fault_around::{FaultAroundOff, restore_fault_around};
use super::faults::FaultSampler;
use super::judge::Evidence;
use super::narrow::Doubt;
use super::permit::{self, Permit};
use crate::clock::Clock;
use crate::replay::Replay;
use crate::setup::Setup;
use linux::mounts::volume::Volumes;
use log::Level;
use model::history::Role;
use model::plan::cost::Basis;
use model::plan::span::FileRole;
use model::plan::{Narrowing, Plan, ReplayMode};
use model::units::Pages;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// Sampling every fault has a cost, so it is not done for less than this of files that leave no marks.
const MIN_UNMARKED: Pages = Pages(64);

/// All of a run's calibration that passes to another process in a hand-over.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct RunState {
    pub role: Role,
    permit: Permit,
    /// No page has been mapped with fault-around on since the run began.
    may_be_exact: bool,
}

pub(crate) struct Calibration {
    setup: Setup,
    clock: Arc<Clock>,
    /// A run that is not recorded is never slow on purpose, because it could not store a result.
    is_recorded: bool,
    state: RunState,
    witness: Witness,
}

/// What tells us, in this run, which mapped pages are touched.
#[derive(Default)]
struct Witness {
    exact: Option<FaultAroundOff>,
    sampler: Option<FaultSampler>,
}

/// Which page faults are sampled.
#[derive(Clone, Copy, PartialEq)]
enum Sampling {
    None,
    Major,
    All,
}

impl RunState {
    /// The state of a run that has not seen a plan yet.
    pub fn new(role: Role) -> Self {
        Self { role, permit: Permit::Unasked, may_be_exact: true }
    }
}

impl Calibration {
    pub fn new(setup: &Setup, clock: &Arc<Clock>, is_recorded: bool, state: RunState) -> Self {
        let (setup, clock) = (setup.clone(), clock.clone());
        Self { setup, clock, is_recorded, state, witness: Witness::default() }
    }

    pub fn role(&self) -> Role {
        self.state.role
    }

    /// Decides what becomes of the plan that a run begins with. Returns what is to be replayed.
    pub fn begin(&mut self, plan: Plan) -> Option<Plan> {
        let mode = plan.next_run.mode;
        let replayed = self.admit(plan, Role::Replay);
        if replayed.is_none() || mode == ReplayMode::NoWait {
            log::info!("this run {}", explain(mode));
        }
        replayed
    }

    /// Like `begin`, for a plan that is loaded while the run is under way: after a hand-over, or
    /// because its file system has just been mounted.
    pub(crate) fn carry_on(&mut self, plan: Plan) -> Option<Plan> {
        if self.state.role.is_baseline() {
            self.admit(plan, Role::LatePlan)
        } else {
            Some(self.with_permitted_trials(plan))
        }
    }

    /// Call this once the local file systems are mounted. Returns true if the run may not be slow
    /// after all, and must `carry_on` with its plan.
    pub(crate) fn is_permit_withdrawn(&mut self) -> bool {
        if self.state.permit != Permit::Provisional {
            return false;
        }
        let level = if self.state.role.is_baseline() { Level::Warn } else { Level::Debug };
        self.request_permit(false, level);
        if self.state.permit == Permit::Granted {
            return false;
        }
        self.witness.exact = None;
        true
    }

    /// Starts to watch which mapped pages are touched, if the plan stands to gain from that. Both
    /// processes of a hand-over come to the same choice, since they read the same plan.
    pub(crate) fn start_narrowing(&mut self, replay: Option<&Replay>, volumes: &Volumes) {
        let Setup { host, settings, workload, runtime_dir } = &self.setup;
        restore_fault_around(runtime_dir);
        let policy = workload.policy();
        if !self.is_recorded || settings.frozen {
            return;
        }
        let (host, may_narrow) = (host.clone(), settings.narrow && policy.is_timed);
        let (exact, mut sampling) = match replay {
            Some(replay) if may_narrow => self.narrowing_for(replay, volumes),
            // A first boot is not sampled. It has no gain to offset the cost, and its disk may be a
            // fast one.
            None if may_narrow && !policy.is_boot => (None, Sampling::All),
            _ => (None, Sampling::None),
        };
        let files = replay.iter().flat_map(|replay| &replay.plan().files);
        let unmarked = files.filter(|file| file.role == FileRole::Unmarked);
        if unmarked.map(|file| file.pages().count()).sum::<Pages>() >= MIN_UNMARKED {
            sampling = Sampling::All;
        }
        let start = || FaultSampler::start(&host, sampling == Sampling::Major);
        self.witness =
            Witness { exact, sampler: (sampling != Sampling::None).then(start).flatten() };
    }

    /// Stops watching, and returns what another process needs to carry on.
    pub(crate) fn suspend(&mut self) -> RunState {
        self.state.may_be_exact = self.finish().is_exact;
        self.state
    }

    pub fn finish(&mut self) -> Evidence {
        let Witness { exact, sampler } = std::mem::take(&mut self.witness);
        // The watchdog, or anyone else, may have turned fault-around on again.
        let is_exact = exact.is_some_and(|fault_around| fault_around.holds());
        Evidence {
            is_exact,
            faults: sampler.and_then(|mut sampler| sampler.finish()),
            is_cut_short: false,
        }
    }

    fn admit(&mut self, plan: Plan, role_if_replayed: Role) -> Option<Plan> {
        let baseline = match plan.next_run.mode {
            ReplayMode::Control => Some(Role::Control),
            ReplayMode::StandDown => Some(Role::StoodDown),
            ReplayMode::Replay | ReplayMode::NoWait => None,
        };
        let baseline = baseline.filter(|_| self.may_be_slow(Level::Warn));
        self.state.role = baseline.unwrap_or(role_if_replayed);
        baseline.is_none().then(|| self.with_permitted_trials(plan))
    }

    fn with_permitted_trials(&mut self, mut plan: Plan) -> Plan {
        if self.setup.settings.frozen || !self.is_recorded {
            plan.next_run.lookup_turn = None;
        }
        if plan.has_trials() && (self.setup.settings.frozen || !self.may_be_slow(Level::Debug)) {
            plan.cancel_trials();
        }
        plan
    }

    fn narrowing_for(
        &mut self,
        replay: &Replay,
        volumes: &Volumes,
    ) -> (Option<FaultAroundOff>, Sampling) {
        let plan = replay.plan();
        let mut doubt = Doubt::default();
        // Disks that have not been measured are left out. Such a disk may belong to a clone, whose
        // first boot is often its only one and must be fast.
        for job in replay.jobs(volumes).iter().filter(|job| job.strategy.basis != Basis::Assumed) {
            doubt.add(job.files.iter().map(|file| &plan.files[file.index]), &job.strategy.model);
        }
        if plan.next_run.narrowing == Narrowing::Rotation || !doubt.bytes_cost_time() {
            return (None, Sampling::None);
        }
        // Fault-around is a setting of this machine, so a session on another root leaves it alone.
        if plan.next_run.narrowing == Narrowing::Exact
            && self.state.may_be_exact
            && doubt.is_worth_an_exact_run()
            && self.setup.host.root.is_own()
            && let Some(off) =
                FaultAroundOff::new(&self.setup.runtime_dir, self.setup.settings.limit)
            && self.may_be_slow(Level::Debug)
        {
            log::debug!("fault-around is off for this run, to make the plan exact");
            return (Some(off), Sampling::None);
        }
        (None, if doubt.lacks_proof() { Sampling::All } else { Sampling::Major })
    }

    /// Returns true if this run may be slow on purpose. A refusal is logged at `level`.
    fn may_be_slow(&mut self, level: Level) -> bool {
        if self.state.permit == Permit::Unasked && self.is_recorded {
            let is_in_first_phase = self.clock.timeline().phases.len() == 1;
            self.request_permit(self.setup.workload.policy().is_boot && is_in_first_phase, level);
        }
        matches!(self.state.permit, Permit::Provisional | Permit::Granted)
    }

    fn request_permit(&mut self, is_early: bool, level: Level) {
        let Setup { host, workload, .. } = &self.setup;
        self.state.permit =
            permit::request(&host.root, workload, is_early).unwrap_or_else(|error| {
                log::log!(level, "this run is prefetched in full after all, because {error:#}");
                Permit::Refused
            });
    }
}
