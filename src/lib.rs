//! The full `bootprefetch` program: its command line, and the tools around the engine.
//!
//! A boot does not run this program. It runs the small one in `crates/boot`, which has only the
//! engine. What a person types is here: [`install`] puts both programs into a system, [`report`]
//! shows what they gain, `image` learns a plan for a machine image, and [`reorder`] lays the plan's
//! pages side by side on the disk. `command` and [`apps`] use the engine for one command and for the
//! launches of applications. [`simulate`] answers what-if questions from a log of the page cache.
//!
//! The modules are public for the tests and the benchmarks only. The commands are the interface.
#![doc(hidden)]
// A cast that can lose a value, or an error that is dropped, must give its reason.
#![warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]
#![warn(clippy::let_underscore_must_use, clippy::unused_result_ok)]
#![cfg_attr(test, allow(clippy::single_range_in_vec_init, clippy::cast_possible_truncation))]

pub mod apps;
pub mod cli;
mod command;
mod image;
pub mod install;
pub mod reorder;
pub mod report;
pub mod simulate;
