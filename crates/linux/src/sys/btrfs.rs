//! Searches btrfs's trees, which makes it read the blocks on the way to a key.

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};
use std::io;
use std::os::fd::BorrowedFd;

const BTRFS_IOC_TREE_SEARCH: Opcode = opcode::read_write::<SearchArgs>(0x94, 17);

/// The place of an item in one of the trees.
#[derive(Clone, Copy)]
pub struct TreeKey {
    /// Zero stands for the subvolume that is asked.
    pub tree: u64,
    pub object: u64,
    pub kind: u32,
    pub offset: u64,
}

/// The kernel's `struct btrfs_ioctl_search_args`. Each pair is the lowest value and the highest.
#[repr(C)]
struct SearchArgs {
    tree: u64,
    objects: [u64; 2],
    offsets: [u64; 2],
    transactions: [u64; 2],
    kinds: [u32; 2],
    max_items: u32,
    unused: [u32; 9],
    found: [u8; 3992],
}

/// Returns when the leaf in which `key` lies, or would lie, is in memory.
pub fn search(dir: BorrowedFd, key: TreeKey) -> io::Result<()> {
    let mut args = SearchArgs {
        tree: key.tree,
        objects: [key.object; 2],
        offsets: [key.offset; 2],
        transactions: [0, u64::MAX],
        kinds: [key.kind; 2],
        max_items: 1,
        unused: [0; 9],
        found: [0; 3992],
    };
    // SAFETY: `SearchArgs` is the kernel's structure, and the search changes nothing.
    Ok(unsafe { ioctl(dir, Updater::<BTRFS_IOC_TREE_SEARCH, SearchArgs>::new(&mut args)) }?)
}
