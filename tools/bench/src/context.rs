//! Where a boot takes place.

use crate::cgroup::BootCgroup;
use anyhow::Result;
use std::fs::File;
use std::path::{Path, PathBuf};

/// What the container and the prefetcher of one boot share.
pub struct BootContext<'a> {
    pub root: &'a Path,
    pub device: &'a Path,
    pub disk_name: &'a str,
    pub cgroup: &'a BootCgroup,
    /// The directory for this boot's files.
    pub out: &'a Path,
    /// The prefetcher's output.
    pub log: &'a File,
}

/// It is the same in every run, so that the paths in a peer's recording stay valid. Each run has
/// its own mount namespace.
pub fn mount_point() -> Result<PathBuf> {
    Ok(kit::cache_dir()?.join("desktop-root"))
}
