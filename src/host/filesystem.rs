//! What we know of each kind of file system: whether it is served, and where its metadata lies.
//!
//! Recording, merging and replay ask only this file. Where it knows nothing of the metadata, replay
//! looks all paths up in parallel instead.

use super::ext4::Superblock;
use crate::history::Obstacle;
use crate::plan::pages::PageSet;
use std::fs::File;

/// Those that keep their files in the page cache and on a local disk.
const DISK_BACKED: [&str; 16] = [
    "ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "bcachefs", "erofs", "squashfs", "jfs",
    "nilfs2", "reiserfs", "vfat", "exfat", "ntfs3", "overlay",
];
/// Others that a look-up may cross without waiting for a server or a user's program.
const SAFE_TO_CROSS: [&str; 5] = ["tmpfs", "ramfs", "rootfs", "autofs", "zfs"];

/// Those with nothing to prefetch: their files are in memory, or made up when they are read.
const VIRTUAL: &str = "autofs binder binfmt_misc bpf cgroup cgroup2 configfs cpuset debugfs devpts \
    devtmpfs efivarfs functionfs fuse.gvfsd-fuse fuse.lxcfs fuse.portal fusectl hugetlbfs mqueue \
    nfsd nsfs proc pstore ramfs resctrl rootfs rpc_pipefs securityfs selinuxfs smackfs sysfs tmpfs \
    tracefs xenfs";
const REMOTE: [&str; 9] =
    ["9p", "afs", "ceph", "cifs", "lustre", "nfs", "nfs4", "smb3", "virtiofs"];

pub(crate) fn is_virtual(kind: &str) -> bool {
    VIRTUAL.split(' ').any(|name| name == kind)
}

/// For a kind that is neither virtual nor disk-backed.
pub(crate) fn obstacle(kind: &str) -> Obstacle {
    match kind {
        "zfs" => Obstacle::OwnCache,
        _ if kind.starts_with("fuse") => Obstacle::Fuse,
        _ if REMOTE.contains(&kind) => Obstacle::Remote,
        _ => Obstacle::UnknownType,
    }
}

pub(crate) fn is_in_memory(kind: &str) -> bool {
    matches!(kind, "tmpfs" | "ramfs" | "rootfs")
}

pub(crate) fn is_disk_backed(kind: &str) -> bool {
    DISK_BACKED.contains(&kind)
}

pub(crate) fn is_safe_to_cross(kind: &str) -> bool {
    is_disk_backed(kind) || SAFE_TO_CROSS.contains(&kind)
}

/// A file system that reads its metadata through the block device's page cache, so that loading
/// the device's pages prefetches it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum MetadataFormat {
    /// ext2 and ext3 too.
    Ext4,
}

impl MetadataFormat {
    pub(crate) fn of(kind: &str) -> Option<Self> {
        matches!(kind, "ext2" | "ext3" | "ext4").then_some(Self::Ext4)
    }

    /// The file system's `f_fsid`. An overlay on it has another.
    pub(crate) fn id(self, device: &File) -> Option<u64> {
        match self {
            Self::Ext4 => Some(Superblock::read(device)?.id),
        }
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
            Self::Ext4 => Some(Superblock::read(device)?.journal_pages(device)),
        }
    }
}

/// The magic numbers of ramfs and tmpfs.
pub(crate) const IN_MEMORY: [u32; 2] = [0x8584_58f6, 0x0102_1994];

pub(crate) fn is_one_of(file_system: &rustix::fs::StatFs, magics: &[u32]) -> bool {
    // Only the low half counts, since a 32-bit kernel gives a signed number.
    magics.iter().any(|&magic| i128::from(file_system.f_type) & 0xffff_ffff == magic.into())
}
