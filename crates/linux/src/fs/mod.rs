//! What differs from one kind of file system to another.
//!
//! The rest of bootprefetch asks through the [`FileSystem`] trait, and never by a file system's name.
//! The trait's defaults describe an ordinary file system of which we know nothing special: replay
//! finds its metadata by looking paths up, FIEMAP gives its addresses, and its pages cannot be
//! moved. A file system that can do better, or that has a quirk, has a module here that overrides
//! those defaults, and a line in [`of`].

mod bcachefs;
mod btrfs;
pub mod ext4;
mod overlay;
mod xfs;

use crate::kernel::Kernel;
use crate::mounts::volume::Volume;
use crate::storage::disk::Device;
use crate::sys::fiemap;
use model::history::Obstacle;
use model::plan::pages::PageSet;
use model::plan::placement::{Extent, Placement};
use model::units::{DiskAddr, PageRange, Pages};
use std::fmt::Debug;
use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;

pub trait FileSystem: Debug + Sync {
    /// How its metadata can be loaded as blocks of the device. None if only look-ups can load it.
    fn device_metadata(&self) -> Option<&'static dyn DeviceMetadata> {
        None
    }

    /// Names the metadata that looking these files up and reading them will need, if it can be
    /// fetched without walking a path. The keys are in the order in which to fetch them, with about
    /// one for each block.
    fn metadata_keys(&self, _files: &[&Placement]) -> Vec<MetadataKey> {
        Vec::new()
    }

    /// Returns when that metadata is in memory. `top` is an open directory of the file system. The
    /// key may be out of date, and then costs one needless read.
    fn fetch_metadata(&self, _top: BorrowedFd, _key: MetadataKey) {}

    /// Where these pages of a file lie on the device.
    fn extents(&self, file: BorrowedFd, pages: PageRange) -> io::Result<Vec<Extent>> {
        fiemap::extents(file, pages)
    }

    /// How `reorder` can move its pages. None if it cannot.
    fn move_method(&self) -> Option<MoveMethod> {
        None
    }

    /// Fails with the reason unless a move on this volume works, and is safe even if the power
    /// fails. `top` is an open directory on it.
    fn check_moves(&self, _kernel: &Kernel, _volume: &Volume, _top: &File) -> anyhow::Result<()> {
        Ok(())
    }

    /// Makes the empty file `copy` compress what is written to it, as `model` is compressed.
    fn compress_like(&self, _copy: &File, _model: &File) -> io::Result<()> {
        Ok(())
    }

    /// How much the file system reads around a missed page, if it has a setting of its own for
    /// that.
    fn own_readaround(&self, _kernel: &Kernel, _device: &Device) -> Option<Pages> {
        None
    }

    /// The names of all block devices that it spans, if it has others beside `device`.
    fn members(&self, _kernel: &Kernel, _device: &Device) -> Vec<String> {
        Vec::new()
    }

    /// Whether its files' device numbers can differ from the mount's, and so name no block device.
    fn has_many_numbers(&self) -> bool {
        false
    }

    /// Whether one file system's files have a device number for each subvolume, though a handle
    /// finds them through any of its mounts.
    fn has_subvolumes(&self) -> bool {
        false
    }

    /// Whether a page keeps its buffer heads after it has been written back. If so, they show that
    /// the workload wrote the page.
    fn keeps_buffers(&self) -> bool {
        false
    }

    /// Whether it may encrypt all of its files without the mount table or `statx` saying so.
    fn may_encrypt(&self) -> bool {
        false
    }
}

/// A piece of metadata that is known by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MetadataKey {
    Inode(u64),
    /// The checksum of the data at this address.
    Checksum(DiskAddr),
}

/// Sorts `numbers`, and keeps one from each run of `stride`, since those share a block.
fn one_in_each(stride: u64, numbers: impl Iterator<Item = u64>) -> Vec<u64> {
    let mut numbers: Vec<_> = numbers.collect();
    numbers.sort_unstable();
    numbers.dedup_by_key(|number| *number / stride);
    numbers
}

/// For a file system that reads its metadata through the block device's page cache. Loading the
/// device's pages then prefetches the metadata.
pub trait DeviceMetadata: Debug + Sync {
    /// The file system's `f_fsid`. An overlay on it has another.
    fn id(&self, device: &File) -> Option<u64>;

    /// The device's pages that hold these inodes and their extent trees.
    fn inode_pages(&self, device: &File, inodes: &[u64]) -> Option<PageSet>;

    /// The device's pages that are cached because they are written, and are never worth reading.
    fn journal_pages(&self, device: &File) -> Option<PageSet>;
}

/// How a file system lets us choose the blocks that a file's pages are stored in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MoveMethod {
    /// The file swaps blocks with a scratch file that has reserved the new place.
    Exchange,
    /// The pages are copied to a scratch file that has reserved the new place, and the file then
    /// shares the copy's blocks.
    Share,
    /// The same, on a file system that never overwrites. It chooses the new place itself as the
    /// copy grows, and frees an old extent only when no part of it is in use.
    ShareAnywhere,
}

#[derive(Debug)]
struct Ordinary;

impl FileSystem for Ordinary {}

/// `kind` is the type in the mount table.
pub fn of(kind: &str) -> &'static dyn FileSystem {
    match kind {
        "bcachefs" => &bcachefs::Bcachefs,
        "btrfs" => &btrfs::Btrfs,
        "ext2" | "ext3" => &ext4::Ext2,
        "ext4" => &ext4::Ext4,
        "overlay" => &overlay::Overlay,
        "xfs" => &xfs::Xfs,
        _ => &Ordinary,
    }
}

/// The types of file system that keep their files on a local disk and read them through the page
/// cache.
const DISK_BACKED: [&str; 16] = [
    "ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "bcachefs", "erofs", "squashfs", "jfs",
    "nilfs2", "reiserfs", "vfat", "exfat", "ntfs3", "overlay",
];
/// Further types that a look-up may cross without waiting for a server or a user's program.
const SAFE_TO_CROSS: [&str; 5] = ["tmpfs", "ramfs", "rootfs", "autofs", "zfs"];

/// The types that have nothing to prefetch, because their files are in memory or are generated when
/// read.
const VIRTUAL: &str = "autofs binder binfmt_misc bpf cgroup cgroup2 configfs cpuset debugfs devpts \
    devtmpfs efivarfs functionfs fuse.gvfsd-fuse fuse.lxcfs fuse.portal fusectl hugetlbfs mqueue \
    nfsd nsfs proc pstore ramfs resctrl rootfs rpc_pipefs securityfs selinuxfs smackfs sysfs tmpfs \
    tracefs xenfs";
/// The types whose files come from a server, and that a system can boot from.
const BOOTABLE_REMOTE: [&str; 4] = ["9p", "nfs", "nfs4", "virtiofs"];
const OTHER_REMOTE: [&str; 5] = ["afs", "ceph", "cifs", "lustre", "smb3"];

pub(crate) fn is_virtual(kind: &str) -> bool {
    VIRTUAL.split(' ').any(|name| name == kind)
}

/// Says why we cannot serve a type that is neither virtual nor disk-backed.
pub fn obstacle(kind: &str) -> Obstacle {
    match kind {
        "zfs" => Obstacle::OwnCache,
        _ if kind.starts_with("fuse") => Obstacle::Fuse,
        _ if is_bootable_remote(kind) || OTHER_REMOTE.contains(&kind) => Obstacle::Remote,
        _ => Obstacle::UnknownType,
    }
}

pub(crate) fn is_bootable_remote(kind: &str) -> bool {
    BOOTABLE_REMOTE.contains(&kind)
}

pub fn is_in_memory(kind: &str) -> bool {
    matches!(kind, "tmpfs" | "ramfs" | "rootfs")
}

pub(crate) fn is_disk_backed(kind: &str) -> bool {
    DISK_BACKED.contains(&kind)
}

pub(crate) fn is_safe_to_cross(kind: &str) -> bool {
    is_disk_backed(kind) || SAFE_TO_CROSS.contains(&kind)
}

/// The magic number of overlayfs.
pub const OVERLAY_MAGIC: u32 = 0x794c_7630;
pub const NFS_MAGIC: u32 = 0x6969;
/// The magic numbers of ramfs and tmpfs.
pub const IN_MEMORY: [u32; 2] = [0x8584_58f6, 0x0102_1994];

pub fn is_one_of(file_system: &rustix::fs::StatFs, magics: &[u32]) -> bool {
    // Only the low half counts, since a 32-bit kernel gives a signed number.
    magics.iter().any(|&magic| i128::from(file_system.f_type) & 0xffff_ffff == magic.into())
}
