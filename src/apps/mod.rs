//! Launch prefetch: a service that sees each exec, and gives slow applications a session of their own.
//!
//! `exec_listener` reports each exec, and `exec_tracker` works out which application it starts and
//! whether that reads from a disk. `service` then chooses a `launch_job`, which runs in a child
//! process and updates the `catalogue`.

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
