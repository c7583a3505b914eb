//! Launch prefetch: a service that sees each exec, and gives slow applications a session of their own.

mod ahead;
pub mod catalogue;
mod errand;
mod execs;
pub mod identity;
pub mod open_order;
mod service;
mod shelf;
mod suspects;

pub use service::serve;
pub use shelf::{find, forget, load};
