//! Speeds up the launches of applications. A service watches every exec, and gives each slow
//! application a session and a plan of its own.
//!
//! `exec_listener` reports each exec, and `exec_tracker` works out which application it starts and
//! whether that waits for a disk. `service` then chooses a `launch_job`, which runs in a child
//! process. The first slow launch is only recorded, and later ones are replayed too.
//!
//! Unlike a boot, a launch is never held, so replay has to race it. To get ahead, the `catalogue`
//! predicts the next application from the last few launches, and its plan is loaded at idle
//! priority.

pub mod catalogue;
mod catalogue_store;
mod exec_listener;
mod exec_tracker;
pub mod identity;
mod launch_job;
mod service;

pub(crate) use catalogue_store::{find, forget, load};
pub(crate) use service::serve;

#[cfg(test)]
mod tests;
