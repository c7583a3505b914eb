//! Model.
#![forbid(unsafe_code)]
// A cast that can lose a value, or an error that is dropped, must give its reason.
#![warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]
#![warn(clippy::let_underscore_must_use, clippy::unused_result_ok)]
#![cfg_attr(test, allow(clippy::single_range_in_vec_init, clippy::cast_possible_truncation))]

pub mod history;
pub mod plan;
pub mod predict;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
pub mod units;
