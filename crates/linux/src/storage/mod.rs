//! Finds the block devices and disks under a mount, and how fast they are.
//!
//! Replay orders its reads per physical disk, and a mount may be several layers away from that.
//! `stack` walks down through those layers, and `layers` notes which of them may encrypt. `disk`
//! holds what sysfs says about each device. `measure` times test reads to build the disk's cost
//! model.

pub mod disk;
mod layers;
pub mod measure;
pub(crate) mod stack;
