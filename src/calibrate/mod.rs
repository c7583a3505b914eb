//! Calibration: what a run does beside replay, in order to learn more than its trace shows.
//!
//! A *control boot* replays nothing, so that the gain can be measured against it. A boot that
//! *stands down*, because replay made boots slower, is a control boot too.
//!
//! *Narrowing* makes a plan exact. A fault maps every cached page in a window of 16, so a mapped
//! file shows more use than it had. A page of it is *doubtful* until it is *proven* or found
//! *needless*, in one of two ways:
//!
//! - An *exact run* has fault-around turned off. One such run settles every page, and misses none.
//! - Where the kernel refuses that, samples of page faults prove some pages, and a *trial*
//!   withholds their neighbours. That pays only in files that are touched sparsely.
//!
//! Where the use probe does not work, a *rotation* leaves whole files out in turn instead.
//!
//! | When | File | Does |
//! |---|---|---|
//! | A plan is made | `decide`, `narrow` | Choose the next boot's kind, and the pages for a trial |
//! | `compare` is run | `compare` | Asks for control boots |
//! | A run begins | `permit` | Makes sure that a slower run will not be repeated for ever |
//! | While a run lasts | here, `fault_around`, `faults`, `fault_records` | Gather the evidence |
//! | It has ended | `judge` | Notes what was needed, and keeps the rest out of later plans |
//!
//! `decide`, `narrow`, `judge` and `fault_records` make no system call. The results are stored in
//! `Plan::next_boot` and `Traces::findings`, whose defaults mean an ordinary boot.

mod compare;
pub mod decide;
mod fault_around;
pub mod fault_records;
mod faults;
pub mod judge;
pub mod narrow;
pub mod permit;

pub(crate) use compare::{request_control_boots, update_stored_plans};
pub(crate) use fault_around::restore_fault_around;

use crate::history::Role;
use crate::host::Host;
use crate::host::volume::Volumes;
use crate::plan::cost::Basis;
use crate::plan::pages::PageSet;
use crate::plan::path::FilePath;
use crate::plan::{FileKind, Plan, PlannedFile, ReplayMode};
use crate::replay::Replay;
use fault_around::FaultAroundOff;
use faults::FaultSampler;
use judge::Evidence;
use narrow::Doubt;
use std::path::Path;
use std::time::Duration;

/// Without the use probe, each file is left out once in this many boots.
const ROTATION: u64 = 12;

/// Gathers evidence on mapped pages until it is finished or dropped.
#[derive(Default)]
pub(crate) struct Narrowing {
    fault_around: Option<FaultAroundOff>,
    sampler: Option<FaultSampler>,
}

impl Narrowing {
    /// Does as much as `replay` stands to gain from. Fault-around stays off only if `may_be_exact`.
    pub(crate) fn beside(
        replay: &Replay,
        host: &Host,
        volumes: &Volumes,
        (runtime_dir, limit): (&Path, Duration),
        may_be_exact: Option<impl FnOnce() -> bool>,
    ) -> Self {
        let plan = replay.plan();
        let mut doubt = Doubt::default();
        // A disk that is new to us may be a clone's, whose first boot is often its only one.
        for job in replay.jobs(volumes).iter().filter(|job| job.strategy.basis != Basis::Assumed) {
            doubt.add(job.files.iter().map(|file| &plan.files[file.index]), &job.strategy.model);
        }
        if !doubt.bytes_cost_time() {
            return Self::default();
        }
        // The setting is this machine's, so work on another root leaves it alone.
        if doubt.is_worth_an_exact_run()
            && host.root.is_running_system()
            && let Some(may_be_exact) = may_be_exact
            && let Some(guard) = FaultAroundOff::new(runtime_dir, limit)
            && may_be_exact()
        {
            log::debug!("fault-around is off for this run, to make the plan exact");
            return Self { fault_around: Some(guard), sampler: None };
        }
        Self { fault_around: None, sampler: FaultSampler::start(host, !doubt.lacks_proof()) }
    }

    /// For a run with no plan, of which no page is proven yet.
    pub(crate) fn without_plan(host: &Host) -> Self {
        Self { fault_around: None, sampler: FaultSampler::start(host, false) }
    }

    /// Whether fault-around is still off. The watchdog, or anyone else, may have turned it on.
    pub(crate) fn is_exact(&self) -> bool {
        self.fault_around.as_ref().is_some_and(FaultAroundOff::holds)
    }

    pub(crate) fn finish(self) -> Evidence {
        if self.is_exact() {
            return Evidence::Exact;
        }
        self.sampler
            .and_then(|mut sampler| sampler.finish())
            .map_or(Evidence::None, Evidence::Faults)
    }
}

/// The boot's role, if the plan tells it to replay nothing.
pub(crate) fn baseline_role(plan: &Plan) -> Option<Role> {
    match plan.next_boot.mode {
        ReplayMode::Control => Some(Role::Control),
        ReplayMode::StandDown => Some(Role::StoodDown),
        ReplayMode::Replay | ReplayMode::NoWait => None,
    }
}

/// Whether its replay leaves out pages that the run may need, in order to see whether it does.
pub(crate) fn has_trials(plan: &Plan) -> bool {
    plan.next_boot.rotation.is_some() || plan.files.iter().any(is_on_trial)
}

pub(crate) fn cancel_trials(plan: &mut Plan) {
    plan.next_boot.rotation = None;
    for file in plan.files.iter_mut().filter(|file| is_on_trial(file)) {
        file.withheld = PageSet::default();
    }
}

/// Otherwise what it withholds was read by a scan.
fn is_on_trial(file: &PlannedFile) -> bool {
    file.kind == FileKind::Mapped && !file.proven.is_empty() && !file.withheld.is_empty()
}

/// Leaves this turn's files out of `replay`, before it starts, if its plan asks for a rotation.
pub(crate) fn rotate(replay: &Replay) {
    let Some(turn) = replay.plan().next_boot.rotation else { return };
    let turn_of = |path: &FilePath| u64::from(blake3::hash(path.as_bytes()).as_bytes()[0]);
    for (index, file) in replay.plan().files.iter().enumerate() {
        if turn_of(&file.path) % ROTATION == turn % ROTATION {
            replay.leave_out(index, file.pages());
        }
    }
}
