//! Launch prefetch: a service that sees each exec, and gives slow applications a session of their own.

mod ahead;
mod errand;
mod execs;
pub mod identity;
mod service;
mod shelf;
mod suspects;

pub use service::serve;
pub use shelf::{find, forget, load};
