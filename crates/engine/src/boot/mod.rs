//! A session that spans a boot: the background process, its socket and its hand-over.

pub mod client;
pub mod commands;
mod daemon;
mod guard;
mod handover;
mod latecomers;
pub mod protocol;
pub mod runtime;
pub mod settle;

pub use daemon::{Origin, launch};
pub use protocol::ControlRequest;
