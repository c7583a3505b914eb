//! ext4, and ext2 and ext3, which the same driver mounts.
//!
//! These read their inodes and directories through the block device's page cache, so replay can
//! load a boot's metadata in one sweep, before it looks up a single path. `superblock` works out
//! where those blocks are. ext4 can also exchange blocks between two files, which `reorder` uses.

mod superblock;

pub use superblock::Superblock;

use super::{DeviceMetadata, FileSystem, MoveMethod};
use crate::kernel::Kernel;
use crate::mounts::volume::Volume;
use crate::storage::disk::Device;
use anyhow::{Context, Result, ensure};
use model::plan::pages::PageSet;
use rustix::fs::OFlags;
use std::fs::File;

#[derive(Debug)]
pub(super) struct Ext4;

/// ext2 and ext3. Neither has the extents that a move needs.
#[derive(Debug)]
pub(super) struct Ext2;

impl FileSystem for Ext2 {
    fn device_metadata(&self) -> Option<&'static dyn DeviceMetadata> {
        Some(&Ext4)
    }
}

impl FileSystem for Ext4 {
    fn device_metadata(&self) -> Option<&'static dyn DeviceMetadata> {
        Some(&Self)
    }

    fn move_method(&self) -> Option<MoveMethod> {
        Some(MoveMethod::Exchange)
    }

    fn check_moves(&self, kernel: &Kernel, volume: &Volume, _top: &File) -> Result<()> {
        check_moves(kernel, volume.device.as_ref().context("its device is not known")?)
    }

    fn keeps_buffers(&self) -> bool {
        true
    }
}

impl DeviceMetadata for Ext4 {
    fn id(&self, device: &File) -> Option<u64> {
        Some(Superblock::read(device)?.id)
    }

    fn inode_pages(&self, device: &File, inodes: &[u64]) -> Option<PageSet> {
        Some(Superblock::read(device)?.inode_pages(device, inodes.iter().copied()))
    }

    fn journal_pages(&self, device: &File) -> Option<PageSet> {
        Some(Superblock::read(device)?.journal_pages(device))
    }
}

fn check_moves(kernel: &Kernel, device: &Device) -> Result<()> {
    let superblock = device.open(kernel, OFlags::empty()).ok();
    let superblock = superblock.as_ref().and_then(Superblock::read);
    let features = superblock.context("its superblock cannot be read")?.features;
    let options = kernel.proc.text(&format!("fs/ext4/{}/options", device.node));
    let options = options.context("its mount options cannot be read")?;
    let has = |option| options.lines().any(|line| line == option);

    ensure!(
        features.journal && !has("norecovery"),
        "it has no journal, so a power cut could damage files"
    );
    ensure!(has("barrier"), "it is mounted without barriers, so a power cut could damage files");
    ensure!(!has("data=journal"), "the kernel moves nothing under data=journal");
    ensure!(
        has("data=ordered"),
        "only under data=ordered does a page reach the disk before its new address does"
    );
    ensure!(
        !features.fast_commit,
        "it has fast commits, which do not record a move on every kernel"
    );
    ensure!(features.extents, "it has no extents");
    ensure!(!features.clusters, "the kernel moves nothing under bigalloc");
    ensure!(!has("dax") && !has("dax=always"), "the kernel moves nothing under DAX");
    Ok(())
}
