//! Debian guests under software emulation: describe a [`Guest`], build it into a [`VirtualMachine`],
//! and look at each [`Boot`]. docs/dev/testing.md shows a scenario.

mod boot;
pub mod debian;
mod guest;
mod image;
mod layout;
mod machine;
mod qemu;
mod server;
mod system;

pub use boot::{Boot, CommandOutput, Reads, ReportTotals, SHUTDOWN_MARK};
pub use debian::{Architecture, GuestKernel};
pub use guest::Guest;
pub use layout::Layout;
pub use machine::VirtualMachine;
pub use qemu::Throttle;
pub use server::{FileServer, Protocol};
pub use system::{GuestGenerator, binary_for};
