//! `reorder` against the real kernel: what it gains, what it refuses, and that it harms nothing.

#[path = "../common/mod.rs"]
mod common;

mod accidents;
mod bad_disks;
mod fixture;
mod limits;
mod moving;
mod pinned;
mod recovery;
mod refusals;
mod sharing;
mod writers;
