//! xfs. It caches its metadata in buffers of its own, which no read of the device can fill. But an
//! inode's number is its address, so a file handle fetches it without any directory.

use super::{FileSystem, MetadataKey, MoveMethod, one_in_each};
use crate::kernel::Kernel;
use crate::mounts::volume::Volume;
use crate::sys::handle::FileHandle;
use crate::sys::share;
use anyhow::{Result, ensure};
use model::plan::placement::Placement;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};

/// xfs reads inodes in aligned clusters of at least this many.
const INODES_PER_CLUSTER: u64 = 32;
/// The type of a handle that holds a 64-bit inode number and a generation.
const HANDLE_WITH_64_BITS: i32 = 0x81;

#[derive(Debug)]
pub(super) struct Xfs;

impl FileSystem for Xfs {
    fn metadata_keys(&self, files: &[&Placement]) -> Vec<MetadataKey> {
        let inodes = files.iter().map(|file| file.stamp.inode);
        one_in_each(INODES_PER_CLUSTER, inodes).into_iter().map(MetadataKey::Inode).collect()
    }

    fn fetch_metadata(&self, top: BorrowedFd, key: MetadataKey) {
        let MetadataKey::Inode(number) = key else { return };
        let [a, b, c, d, e, f, g, h] = number.to_ne_bytes();
        let words = [[a, b, c, d], [e, f, g, h], [0; 4]].map(u32::from_ne_bytes);
        // The generation is wrong, so this fails as stale. By then xfs has read the inode.
        drop(FileHandle::from_words(HANDLE_WITH_64_BITS, words).open(top));
    }

    fn move_method(&self) -> Option<MoveMethod> {
        Some(MoveMethod::Share)
    }

    fn check_moves(&self, _kernel: &Kernel, _volume: &Volume, top: &File) -> Result<()> {
        ensure!(
            share::xfs_has_reflinks(top.as_fd())?,
            "it was made without reflink=1, so its files cannot share blocks"
        );
        Ok(())
    }
}
