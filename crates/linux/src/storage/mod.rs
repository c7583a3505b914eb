//! The block devices and disks under a mount, and how fast they are.

pub mod disk;
mod layers;
pub mod measure;
pub(crate) mod stack;
