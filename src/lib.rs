//! The inside of the `bootprefetch` binary, shared with its tests and benchmarks.
//!
//! This is not a library to depend on: the commands are the interface.
#![doc(hidden)]

pub mod cli;
pub mod install;
