//! What we know of each kind of file system: whether it is served, and where its metadata lies.
//!
//! Recording, merging and replay ask only this file. Where it knows nothing of the metadata, replay
//! looks all paths up in parallel instead.

use super::ext4::Superblock;
use crate::plan::pages::PageSet;
use std::fs::File;

/// Those that keep their files in the page cache and on a local disk.
const DISK_BACKED: [&str; 16] = [
    "ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "bcachefs", "erofs", "squashfs", "jfs",
    "nilfs2", "reiserfs", "vfat", "exfat", "ntfs3", "overlay",
];
/// Others that a look-up may cross without waiting for a server or a user's program.
const SAFE_TO_CROSS: [&str; 5] = ["tmpfs", "ramfs", "rootfs", "autofs", "zfs"];

pub(crate) fn is_disk_backed(kind: &str) -> bool {
    DISK_BACKED.contains(&kind)
}

pub(crate) fn is_safe_to_cross(kind: &str) -> bool {
    is_disk_backed(kind) || SAFE_TO_CROSS.contains(&kind)
}

/// A file system that reads its metadata through the block device's page cache, so that loading
/// the device's pages prefetches it.
#[derive(Clone, Copy)]
pub(crate) enum MetadataFormat {
    /// ext2 and ext3 too.
    Ext4,
}

impl MetadataFormat {
    pub(crate) fn of(kind: &str) -> Option<Self> {
        matches!(kind, "ext2" | "ext3" | "ext4").then_some(Self::Ext4)
    }

    /// The device's pages that hold these inodes and their extent trees.
    pub(crate) fn inode_pages(self, device: &File, inodes: &[u64]) -> Option<PageSet> {
        match self {
            Self::Ext4 => {
                Some(Superblock::read(device)?.inode_pages(device, inodes.iter().copied()))
            }
        }
    }

    /// The device's pages that are cached because they are written, and are never worth reading.
    pub(crate) fn journal_pages(self, device: &File) -> Option<PageSet> {
        match self {
            Self::Ext4 => Some(Superblock::read(device)?.journal),
        }
    }
}
