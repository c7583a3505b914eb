//! Debian guests under software emulation: describe a [`Guest`], build it into a [`Machine`],
//! and look at each [`Boot`]. docs/testing.md shows a scenario.

mod boot;
pub mod debian;
mod guest;
mod image;
mod layout;
mod machine;
mod qemu;
mod system;

pub use boot::{Boot, Command, Reads, Report};
pub use guest::Guest;
pub use layout::Layout;
pub use machine::Machine;
pub use qemu::Throttle;
pub use system::{Generator, Kernel};
