//! The real binary against the real kernel, on loop devices. Needs root.
#![allow(clippy::single_range_in_vec_init)]

#[path = "../common/mod.rs"]
mod common;

mod faults;
mod learning;
mod lifecycle;
mod mounts;
mod replaying;
mod run;
mod strategy;
mod transfer;
