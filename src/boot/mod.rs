//! A session that spans a boot: the background process, its socket and its hand-over.

pub(crate) mod client;
mod daemon;
mod guard;
mod handover;
mod latecomers;
pub mod protocol;
pub(crate) mod runtime;
pub(crate) mod settle;

pub(crate) use daemon::{Origin, launch};
pub(crate) use protocol::ControlRequest;
