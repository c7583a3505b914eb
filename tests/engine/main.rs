//! The real binary against the real kernel, on loop devices. Needs root.
#![allow(clippy::single_range_in_vec_init)]

#[path = "../common/mod.rs"]
mod common;

mod apps;
mod changing_disks;
mod confinement;
mod faults;
mod hostile_users;
mod interruptions;
mod large_inputs;
mod later;
mod learning;
mod lifecycle;
mod limits;
mod logging;
mod lookups;
mod mounts;
mod named_plans;
mod names;
mod narrowing;
mod recurrence;
mod remote;
mod replaying;
mod run;
mod run_limits;
mod stacks;
mod strategy;
mod transfer;
mod transparency;
mod unseen_use;
mod updates;
mod written;
