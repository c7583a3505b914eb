//! The machine that we run on: its kernel, its mounts, its disks and its memory.

pub mod alarm;
pub mod disk;
pub mod elf;
pub mod ext4;
pub mod fanotify;
pub mod kernel;
pub mod lookup;
pub mod measure;
pub mod memory;
pub mod mountinfo;
pub mod process;
pub mod root;
pub mod volume;

use anyhow::Result;
use kernel::Kernel;
use root::Root;
use std::path::Path;

/// Everything is reached through descriptors, which outlive a switch of root.
pub struct Host {
    pub kernel: Kernel,
    pub root: Root,
}

impl Host {
    /// Call it after any fork: it holds this process's own directory in `/proc`.
    pub fn open(root: &Path) -> Result<Self> {
        Ok(Self { root: Root::open(root)?, kernel: Kernel::open()? })
    }
}
