//! btrfs. It can span several devices, and gives each subvolume a device number of its own.
//!
//! Its metadata lies in trees that can be searched by number. That includes the checksums of the
//! data: a read is not even sent to the disk before those are in memory.

use super::{FileSystem, MetadataKey, MoveMethod, one_in_each};
use crate::kernel::Kernel;
use crate::mounts::volume::Volume;
use crate::storage::disk::Device;
use crate::sys::btrfs::{TreeKey, search};
use anyhow::{Result, ensure};
use model::plan::placement::{Extent, Placement};
use model::units::{Bytes, DiskAddr, Pages};
use rustix::fs::{IFlags, XattrFlags, fgetxattr, fsetxattr, ioctl_setflags};
use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;

const COMPRESSION: &str = "btrfs.compression";
const OWN_TREE: u64 = 0;
const INODE_ITEM: u32 = 1;
const CHECKSUM_TREE: u64 = 7;
const CHECKSUM_OBJECT: u64 = (-10i64).cast_unsigned();
const CHECKSUM_ITEM: u32 = 128;
/// How many inodes share a leaf depends on their names and on the data stored inline. A first round
/// assumes many, so that its searches do not wait for the same leaf, and a second fills the gaps.
const INODES_PER_LEAF: [u64; 2] = [64, 8];
/// A full leaf has the checksums of 16 MiB.
const DATA_PER_LEAF: Bytes = Bytes::mib(8);
/// The least readahead that btrfs sets for itself.
const MIN_READAHEAD: Bytes = Bytes::mib(4);

#[derive(Debug)]
pub(super) struct Btrfs;

impl FileSystem for Btrfs {
    fn metadata_keys(&self, files: &[&Placement]) -> Vec<MetadataKey> {
        let inodes = |stride| one_in_each(stride, files.iter().map(|file| file.stamp.inode));
        let addresses = |extent: &Extent| {
            let (start, step) = (extent.address.0, DATA_PER_LEAF.0);
            (0..extent.pages.bytes().0.div_ceil(step)).map(move |count| start + count * step)
        };
        let data = files.iter().flat_map(|file| &file.extents).flat_map(addresses);
        let checksums = one_in_each(DATA_PER_LEAF.0, data).into_iter().map(DiskAddr);
        let [coarse, fine] = INODES_PER_LEAF.map(|stride| inodes(stride).into_iter());
        let keys = coarse.map(MetadataKey::Inode).chain(checksums.map(MetadataKey::Checksum));
        keys.chain(fine.map(MetadataKey::Inode)).collect()
    }

    fn fetch_metadata(&self, top: BorrowedFd, key: MetadataKey) {
        let (tree, object, kind, offset) = match key {
            MetadataKey::Inode(number) => (OWN_TREE, number, INODE_ITEM, 0),
            MetadataKey::Checksum(at) => (CHECKSUM_TREE, CHECKSUM_OBJECT, CHECKSUM_ITEM, at.0),
        };
        drop(search(top, TreeKey { tree, object, kind, offset }));
    }

    fn move_method(&self) -> Option<MoveMethod> {
        Some(MoveMethod::ShareAnywhere)
    }

    fn check_moves(&self, _kernel: &Kernel, volume: &Volume, _top: &File) -> Result<()> {
        ensure!(
            volume.has_barriers,
            "it is mounted without barriers, so a power cut could damage files"
        );
        Ok(())
    }

    /// No algorithm is used that the file system does not have already, since a boot loader may
    /// refuse one that it does not know. The flag means the mount's algorithm, or else zlib.
    fn compress_like(&self, copy: &File, model: &File) -> io::Result<()> {
        let mut algorithm = [0; 32];
        Ok(match fgetxattr(model, COMPRESSION, &mut algorithm) {
            Ok(length) => fsetxattr(copy, COMPRESSION, &algorithm[..length], XattrFlags::empty()),
            Err(_) => ioctl_setflags(copy, IFlags::COMPRESSED),
        }?)
    }

    fn own_readaround(&self, kernel: &Kernel, device: &Device) -> Option<Pages> {
        let setting = |dir| kernel.sys.number(&format!("{dir}/bdi/read_ahead_kb"));
        let kb = sysfs_dir(kernel, device).and_then(setting);
        Some(kb.map_or(MIN_READAHEAD, Bytes::kib).pages_floor())
    }

    fn members(&self, kernel: &Kernel, device: &Device) -> Vec<String> {
        sysfs_dir(kernel, device).map(|dir| members_in(kernel, &dir)).unwrap_or_default()
    }

    fn has_many_numbers(&self) -> bool {
        true
    }

    fn has_subvolumes(&self) -> bool {
        true
    }
}

/// The directory under `/sys` of the file system that `device` is part of.
fn sysfs_dir(kernel: &Kernel, device: &Device) -> Option<String> {
    let mut dirs = kernel.sys.names("fs/btrfs").into_iter().map(|id| format!("fs/btrfs/{id}"));
    dirs.find(|dir| members_in(kernel, dir).contains(&device.node))
}

fn members_in(kernel: &Kernel, dir: &str) -> Vec<String> {
    kernel.sys.names(&format!("{dir}/devices"))
}
