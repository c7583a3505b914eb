//! The data that bootprefetch learns, and the arithmetic on it. This crate makes no system call.
//!
//! A cold boot reads nearly the same pages every time. What one boot used is a *trace*: for each
//! file, the ranges of pages and the time at which each was first needed. The last three traces are
//! merged into a *plan*, which also says where those pages lie on the disk. Before a boot, the plan
//! is turned into a *schedule* of reads, in the order that the disk serves fastest. All of that is
//! in [`plan`].
//!
//! [`history`] keeps how each boot went, and judges whether prefetch has made boots faster.
//! [`predict`] guesses which application is launched next. [`units`] has the types for pages, bytes
//! and times that everything else counts in.
//!
//! Since nothing here touches the machine, all of it is tested with made-up and random traces.
#![forbid(unsafe_code)]
// A cast that can lose a value, or an error that is dropped, must give its reason.
#![warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]
#![warn(clippy::let_underscore_must_use, clippy::unused_result_ok)]
#![cfg_attr(test, allow(clippy::single_range_in_vec_init, clippy::cast_possible_truncation))]

pub mod history;
pub mod order;
pub mod plan;
pub mod predict;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
pub mod units;
