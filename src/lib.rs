//! The inside of the `bootprefetch` binary, shared with its tests and benchmarks.
//!
//! This is not a library to depend on: the commands are the interface.
#![doc(hidden)]

pub mod apps;
pub mod boot;
pub mod cli;
pub mod clock;
pub mod command;
pub mod eventlog;
pub mod history;
pub mod host;
pub mod install;
pub mod logging;
pub mod plan;
pub mod predict;
pub mod record;
pub mod reorder;
pub mod replay;
pub mod report;
pub mod session;
pub mod settings;
pub mod simulate;
pub mod store;
mod sync;
pub mod sys;
pub mod units;
