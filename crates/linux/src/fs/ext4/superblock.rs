//! Finds the blocks that hold an ext2, ext3 or ext4 file system's inodes and extent trees. It only reads.

use model::plan::pages::PageSet;
use model::units::{Bytes, DiskAddr, PageRange, to_usize};
use std::collections::HashMap;
use std::os::unix::fs::FileExt;

const SUPERBLOCK_AT: u64 = 1024;
const MAGIC: u64 = 0xef53;
const EXTENT_MAGIC: u64 = 0xf30a;
const COMPAT_JOURNAL: u64 = 0x4;
const COMPAT_FAST_COMMIT: u64 = 0x400;
const RO_COMPAT_BIGALLOC: u64 = 0x200;
const INCOMPAT_META_BG: u64 = 0x10;
const INCOMPAT_EXTENTS: u64 = 0x40;
const INCOMPAT_64BIT: u64 = 0x80;
const INCOMPAT_ENCRYPT: u64 = 0x1_0000;
/// Where in an inode the root of its extent tree lies.
const TREE_ROOT: std::ops::Range<u64> = 0x28..0x64;
const NODE_ENTRY_BYTES: usize = 12;
/// A file with a larger tree is huge, and a boot needs little of it.
const MAX_TREE_BLOCKS: usize = 32;
/// An extent that is longer than this is marked as unwritten, by having this added to its length.
const MAX_EXTENT_BLOCKS: u64 = 1 << 15;
/// Enough to map the largest journal that ext3 makes by default.
const MAX_JOURNAL_MAP_BLOCKS: usize = 512;

#[derive(Debug, PartialEq)]
pub struct Superblock {
    /// What `statfs` gives as `f_fsid`.
    pub id: u64,
    block_bytes: u64,
    inode_bytes: u64,
    inodes_per_group: u64,
    descriptor_bytes: u64,
    /// The first block group whose descriptor is not in the main table (`meta_bg`). The inodes of
    /// such groups are loaded by ordinary look-ups.
    first_scattered_group: u64,
    /// The superblock's copy of the journal's block map, which is an inode's `i_block`.
    journal_map: Vec<u8>,
    pub features: Ext4Features,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ext4Features {
    pub journal: bool,
    pub fast_commit: bool,
    pub extents: bool,
    pub clusters: bool,
    pub encryption: bool,
}

impl Superblock {
    pub fn read(device: &impl FileExt) -> Option<Self> {
        let mut bytes = [0; 1024];
        device.read_exact_at(&mut bytes, SUPERBLOCK_AT).ok()?;
        Self::parse(&bytes)
    }

    pub fn parse(bytes: &[u8; 1024]) -> Option<Self> {
        let field = |offset, width| little_endian(&bytes[offset..offset + width]);
        let (shift, inodes_per_group, features) = (field(0x18, 4), field(0x28, 4), field(0x60, 4));
        let inode_bytes = if field(0x4c, 4) == 0 { 128 } else { field(0x58, 2) };
        let descriptor_bytes = if features & INCOMPAT_64BIT == 0 { 32 } else { field(0xfe, 2) };
        if field(0x38, 2) != MAGIC || shift > 6 || inodes_per_group == 0 || descriptor_bytes < 32 {
            return None;
        }
        let block_bytes = 1024 << shift;
        let first_scattered_group = match features & INCOMPAT_META_BG {
            0 => u64::MAX,
            _ => field(0x104, 4).max(1) * (block_bytes / descriptor_bytes),
        };
        Some(Self {
            id: field(0x68, 8) ^ field(0x70, 8),
            block_bytes,
            inode_bytes,
            inodes_per_group,
            descriptor_bytes,
            first_scattered_group,
            journal_map: bytes[0x10c..0x148].to_vec(),
            features: Ext4Features {
                journal: field(0x5c, 4) & COMPAT_JOURNAL != 0,
                fast_commit: field(0x5c, 4) & COMPAT_FAST_COMMIT != 0,
                extents: features & INCOMPAT_EXTENTS != 0,
                clusters: field(0x64, 4) & RO_COMPAT_BIGALLOC != 0,
                encryption: features & INCOMPAT_ENCRYPT != 0,
            },
        })
    }

    /// The device's pages that hold the journal. They are cached because they are written, and are
    /// never worth reading.
    pub fn journal_pages(&self, device: &impl FileExt) -> PageSet {
        let has_extents = little_endian(&self.journal_map[..2]) == EXTENT_MAGIC;
        // Without extents, a map has twelve data blocks, and then one block for each further level.
        let mut unread = if has_extents {
            vec![(self.journal_map.clone(), 0)]
        } else {
            let (direct, indirect) = self.journal_map.split_at(48);
            [direct].into_iter().chain(indirect.chunks(4)).map(Vec::from).zip(0..).collect()
        };
        let (mut extents, mut reads_left) = (Vec::new(), MAX_JOURNAL_MAP_BLOCKS);
        while let Some((node, level)) = unread.pop() {
            let pointers = node.chunks_exact(4).map(little_endian).filter(|&block| block != 0);
            let children: Vec<u64> = if has_extents {
                extents.extend(leaf_extents(&node));
                index_node(&node).1.collect()
            } else if level == 0 {
                extents.extend(pointers.map(|block| (block, 1)));
                continue;
            } else {
                pointers.collect()
            };
            for child in children.into_iter().take(reads_left) {
                reads_left -= 1;
                let mut node = vec![0; to_usize(self.block_bytes)];
                if device.read_exact_at(&mut node, child.saturating_mul(self.block_bytes)).is_ok() {
                    unread.push((node, level - 1));
                }
            }
        }
        let pages = extents.into_iter().filter_map(|(first, blocks)| {
            pages_of(first.checked_mul(self.block_bytes)?, blocks * self.block_bytes)
        });
        pages.collect()
    }

    /// The device's pages that hold these inodes and their extent trees.
    pub fn inode_pages(&self, device: &impl FileExt, inodes: impl Iterator<Item = u64>) -> PageSet {
        let mut tables = HashMap::new();
        let addresses = inodes.filter_map(|inode| {
            let index = inode.checked_sub(1)?;
            let (group, slot) = (index / self.inodes_per_group, index % self.inodes_per_group);
            let table = (*tables.entry(group).or_insert_with(|| self.inode_table(device, group)))?;
            table.checked_add(slot * self.inode_bytes)
        });
        let pages = addresses.flat_map(|inode| {
            let tree = self.tree_blocks(device, inode).into_iter();
            tree.map(|block| pages_of(block, self.block_bytes))
                .chain([pages_of(inode, self.inode_bytes)])
        });
        pages.flatten().collect()
    }

    /// The addresses of the tree's nodes below its root.
    fn tree_blocks(&self, device: &impl FileExt, inode: u64) -> Vec<u64> {
        let root = (inode.saturating_add(TREE_ROOT.start), TREE_ROOT.end - TREE_ROOT.start);
        let (mut blocks, mut unread) = (Vec::new(), vec![root]);
        while let Some((address, bytes)) = unread.pop() {
            let mut node = vec![0; to_usize(bytes)];
            if device.read_exact_at(&mut node, address).is_err() {
                continue;
            }
            let (depth, children) = index_node(&node);
            let children = children.filter_map(|block| block.checked_mul(self.block_bytes));
            for child in children.take(MAX_TREE_BLOCKS - blocks.len()) {
                blocks.push(child);
                if depth > 1 {
                    unread.push((child, self.block_bytes));
                }
            }
        }
        blocks
    }

    fn inode_table(&self, device: &impl FileExt, group: u64) -> Option<u64> {
        if group >= self.first_scattered_group {
            return None;
        }
        let table = (SUPERBLOCK_AT / self.block_bytes + 1) * self.block_bytes;
        let mut descriptor = [0; 64];
        let known = &mut descriptor[..to_usize(self.descriptor_bytes.min(64))];
        let offset = table.checked_add(group.checked_mul(self.descriptor_bytes)?)?;
        device.read_exact_at(known, offset).ok()?;
        let block =
            little_endian(&descriptor[0x28..0x2c]) << 32 | little_endian(&descriptor[8..12]);
        block.checked_mul(self.block_bytes)
    }
}

/// The depth of a node of an extent tree, and the blocks that it points to unless it is a leaf.
pub(crate) fn index_node(node: &[u8]) -> (u64, impl Iterator<Item = u64>) {
    let (depth, entries) = entries_of(node);
    let children = entries.filter(move |_| depth > 0);
    (depth, children.map(|entry| little_endian(&entry[8..10]) << 32 | little_endian(&entry[4..8])))
}

/// The first block and the length of each extent in a leaf of an extent tree.
fn leaf_extents(node: &[u8]) -> impl Iterator<Item = (u64, u64)> {
    let (depth, entries) = entries_of(node);
    entries.filter(move |_| depth == 0).map(|entry| {
        let length = little_endian(&entry[4..6]);
        let first = little_endian(&entry[6..8]) << 32 | little_endian(&entry[8..12]);
        (first, if length > MAX_EXTENT_BLOCKS { length - MAX_EXTENT_BLOCKS } else { length })
    })
}

/// The depth of a node of an extent tree, and its entries.
fn entries_of(node: &[u8]) -> (u64, impl Iterator<Item = &[u8]>) {
    let mut entries = node.chunks_exact(NODE_ENTRY_BYTES);
    let header = entries.next().filter(|header| little_endian(&header[..2]) == EXTENT_MAGIC);
    let (count, depth) =
        header.map_or((0, 0), |head| (little_endian(&head[2..4]), little_endian(&head[6..8])));
    (depth, entries.take(to_usize(count)))
}

/// Returns None if the numbers, which come from the disk, are past our limit.
fn pages_of(address: u64, length: u64) -> Option<PageRange> {
    DiskAddr(address).pages(Bytes(length))
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

#[cfg(test)]
mod tests;
