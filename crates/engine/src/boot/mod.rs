//! Runs a session for the length of a boot.
//!
//! The initramfs's hook starts the `daemon`, a background process that holds the session. It must
//! outlive the switch to the real root. There, a unit starts a second process, and the first one
//! passes the session to it in a `handover`.
//!
//! As the boot goes on, further units act as `client`s of a control socket in the `runtime`
//! directory. They announce each new phase, and wait there if replay needs a head start. The last
//! unit waits for the boot to `settle`, and then tells the daemon to save what it has learned.
//! `guard` keeps all of this away from rescue boots and offline updates.

mod announce;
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
