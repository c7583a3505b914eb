//! The pure logic, by example and by seeded properties. Needs no privilege.
#![allow(clippy::single_range_in_vec_init)]

mod applications;
mod disks;
mod figures;
mod fleets;
#[path = "../common/forge.rs"]
mod forge;
mod formats;
mod generate;
mod layers;
mod logs;
mod merging;
mod names_and_pages;
mod narrowing;
mod predicting;
mod reordering;
mod samples;
mod scheduling;
mod settings;
mod simulating;
mod versions;
