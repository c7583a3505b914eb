//! The machine that we run on: its kernel, its mounts, its disks and its memory.

pub(crate) mod alarm;
pub(crate) mod cgroup;
pub(crate) mod disk;
pub mod elf;
pub(crate) mod encryption;
pub(crate) mod events;
pub mod ext4;
pub(crate) mod fanotify;
pub(crate) mod filesystem;
pub mod fstab;
pub mod kernel;
pub(crate) mod lookup;
pub(crate) mod measure;
pub(crate) mod memory;
pub mod mountinfo;
pub(crate) mod process;
pub mod root;
mod stack;
pub(crate) mod status;
pub mod systemd;
pub(crate) mod volume;
pub(crate) mod walk;

use anyhow::Result;
use kernel::Kernel;
use root::Root;
use std::path::Path;

/// Everything is reached through descriptors, which outlive a switch of root.
pub(crate) struct Host {
    pub kernel: Kernel,
    pub root: Root,
}

impl Host {
    /// Call it after any fork: it holds this process's own directory in `/proc`.
    pub(crate) fn open(root: &Path) -> Result<Self> {
        Ok(Self { root: Root::open(root)?, kernel: Kernel::open()? })
    }
}
