//! A session that spans a boot: the background process, its socket and its hand-over.

pub mod client;
mod daemon;
mod guard;
mod handover;
pub mod protocol;
pub mod runtime;
pub mod settle;

pub use daemon::{Origin, launch};
pub use protocol::ControlRequest;
