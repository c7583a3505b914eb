//! Calibration: boots that replay less than they could, in order to learn something.
//!
//! - A *control boot* replays nothing, so that the gain can be measured against it. A boot that
//!   *stands down*, because replay made boots slower, is a control boot too.
//! - A *trial* leaves doubtful pages out, to narrow the plan. A fault maps every cached page near
//!   it, so a mapped file shows more use than it had. The only way to tell is not to load a page,
//!   and to see whether the boot reads it by itself.
//! - A *rotation* leaves whole files out in turn, where the use probe does not work.
//!
//! | When | File | Does |
//! |---|---|---|
//! | A plan is made | `decide` | Chooses the next boot's kind from the history |
//! | `compare` is run | `compare` | Asks for control boots |
//! | A boot begins | here, `narrow` | Chooses what to leave out of the replay |
//! | While it lasts | `trial`, `readahead` | Keeps the kernel's readahead down, and puts it back |
//! | It has ended | `judge` | Notes what was needed, and withholds the rest from later plans |
//!
//! `decide`, `narrow` and `judge` make no system call. The results are stored in
//! `Plan::next_boot` and `Traces::findings`, whose defaults mean an ordinary boot.

mod compare;
pub mod decide;
pub mod judge;
pub mod narrow;
mod readahead;
mod trial;

pub(crate) use compare::{request_control_boots, update_stored_plans};
pub(crate) use readahead::restore_readahead;
pub(crate) use trial::{Trial, TrialLimits};

use crate::history::Role;
use crate::host::Host;
use crate::host::volume::Volumes;
use crate::plan::{Plan, ReplayMode};
use crate::replay::Replay;
use std::path::Path;

/// The boot's role, if the plan tells it to replay nothing.
pub(crate) fn baseline_role(plan: &Plan) -> Option<Role> {
    match plan.next_boot.mode {
        ReplayMode::Control => Some(Role::Control),
        ReplayMode::StandDown => Some(Role::StoodDown),
        ReplayMode::Replay | ReplayMode::NoWait => None,
    }
}

/// Leaves out of `replay`, before it starts, what its plan asks for.
///
/// A trial changes a setting of the whole disk, so only a boot may make one.
pub(crate) fn leave_pages_out(
    replay: &Replay,
    host: &Host,
    volumes: &Volumes,
    runtime_dir: &Path,
    is_boot: bool,
) -> Option<Trial> {
    let plan = replay.plan();
    if let Some(turn) = plan.next_boot.rotation {
        for (index, file) in plan.files.iter().enumerate() {
            if narrow::is_left_out_in(turn, &file.path) {
                replay.leave_out(index, file.pages());
            }
        }
        return None;
    }
    if is_boot { Trial::begin(replay, host, volumes, runtime_dir) } else { None }
}
