//! `reorder` against the real kernel: what it gains, what it refuses, and that it harms nothing.

#[path = "../common/mod.rs"]
mod common;

mod accidents;
mod fixture;
mod moving;
mod refusals;
