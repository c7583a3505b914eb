//! Linux.
// A cast that can lose a value, or an error that is dropped, must give its reason.
#![warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]
#![warn(clippy::let_underscore_must_use, clippy::unused_result_ok)]
#![cfg_attr(test, allow(clippy::single_range_in_vec_init, clippy::cast_possible_truncation))]

pub mod files;
pub mod fs;
pub mod kernel;
pub mod logging;
pub mod mounts;
pub mod process;
pub mod storage;
pub mod sync;
pub mod sys;

use anyhow::Result;
use files::root::Root;
use kernel::Kernel;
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
