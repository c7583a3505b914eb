//! The engine: it loads the pages that a run is going to need, and learns which pages those are.
//!
//! ```text
//! run ──record──▶ traces ──planner──▶ plan ──replay──▶ page cache, ahead of the next run
//! ```
//!
//! A *run* is one boot, one command under `bootprefetch run`, or one launch of an application; see
//! [`workload`]. Every run is replayed and recorded at the same time, so there is no profiling boot
//! to arrange, and the plan follows the system as it changes. A [`session`] is that live part. When
//! it ends, the [`planner`] makes the next plan, and [`store`] writes it to the disk.
//!
//! Recording beside a replay has one difficulty. Every page that we loaded is in memory, whether or
//! not the run wanted it. If the recorder counted pages in memory, a page would never leave the plan.
//! So [`record`] asks the kernel which pages were really *used*, and [`calibrate`] settles the cases
//! in which the kernel's answer is too coarse.
//!
//! [`boot`] and [`later`] wrap a session in a background process for the boot and for the first
//! minutes of work after it. The engine must never be in the way: every wait has a deadline, and a
//! fault costs one log line and the gain, but never the boot.
#![forbid(unsafe_code)]
// A cast that can lose a value, or an error that is dropped, must give its reason.
#![warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]
#![warn(clippy::let_underscore_must_use, clippy::unused_result_ok)]
#![cfg_attr(test, allow(clippy::single_range_in_vec_init, clippy::cast_possible_truncation))]

pub mod boot;
pub mod calibrate;
pub mod clock;
pub mod eventlog;
pub mod later;
pub mod metrics;
pub mod planner;
pub mod record;
pub mod replay;
pub mod session;
pub mod settings;
pub mod setup;
pub mod store;
pub mod workload;
