//! Calibration: what a run does beside replay, in order to learn more than its trace shows.
//!
//! There are two questions. The first is whether replay helps at all. A *control run* replays
//! nothing, so that the gain can be measured against it. If replay turns out to make runs slower,
//! we first stop holding the run for it, and then *stand down* and only record.
//!
//! The second is which pages are really needed. A fault maps every cached page in a window of 16,
//! so a mapped file shows more use than it had. *Narrowing* removes the surplus:
//!
//! - An *exact run* has the kernel's fault-around turned off. One such run settles every page.
//! - Where the kernel refuses that, samples of page faults prove that some pages were touched. The
//!   next run then has a *trial*: it does not load their neighbours, to see whether it misses them.
//! - Where the use probe does not work at all, whole files are put on trial in rotation.
//!
//! The stored state is one value in the plan, [`NextRun`](model::plan::NextRun). It goes round
//! like this:
//!
//! | Step | Module | Does |
//! |---|---|---|
//! | A plan is made | `decide`, `narrow` | Works the state out from the history, and chooses trials |
//! | A run begins | `run` | Follows the state, as far as it is safe to be slow just now |
//! | The run ends | `judge` | Notes in the traces which pages were needed, and which were not |

mod compare;
pub mod decide;
mod fault_around;
pub mod fault_records;
mod faults;
pub mod judge;
pub mod narrow;
pub mod permit;
pub mod run;

pub use compare::{request_control_boots, update_stored_plans};
pub(crate) use fault_around::restore_fault_around;

#[cfg(test)]
mod tests;
