//! The inside of the `bootprefetch` binary, shared with its tests and benchmarks.
//!
//! This is not a library to depend on: the commands are the interface.
#![doc(hidden)]
// A cast that can lose a value, or an error that is dropped, must give its reason.
#![warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]
#![warn(clippy::let_underscore_must_use, clippy::unused_result_ok)]

pub mod apps;
pub mod boot;
pub mod calibrate;
pub mod cli;
pub(crate) mod clock;
pub(crate) mod command;
pub mod eventlog;
pub mod history;
pub mod host;
pub(crate) mod image;
pub mod install;
mod later;
pub(crate) mod logging;
pub mod plan;
pub(crate) mod planner;
pub mod predict;
pub(crate) mod record;
pub mod reorder;
pub(crate) mod replay;
pub mod report;
pub mod session;
pub mod settings;
pub(crate) mod setup;
pub mod simulate;
pub mod store;
mod sync;
pub mod sys;
pub mod units;
pub mod workload;
