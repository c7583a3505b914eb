//! Finds the blocks that hold an ext2, ext3 or ext4 file system's inodes. It only reads.

use crate::plan::pages::{PAGE_BYTES, PAGE_LIMIT, PageSet, Pages};
use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;

const SUPERBLOCK_AT: u64 = 1024;
const MAGIC: u64 = 0xef53;
const EXTENT_MAGIC: u64 = 0xf30a;
const INCOMPAT_META_BG: u64 = 0x10;
const INCOMPAT_64BIT: u64 = 0x80;

#[derive(Debug, PartialEq)]
pub struct Superblock {
    block_bytes: u64,
    inode_bytes: u64,
    inodes_per_group: u64,
    descriptor_bytes: u64,
    /// Groups from here on keep their descriptors elsewhere, and are left to the look-ups.
    first_scattered_group: u64,
    /// Cached because it is written, and never worth reading.
    pub journal: PageSet,
}

impl Superblock {
    pub fn read(device: &File) -> Option<Self> {
        let mut bytes = [0; 1024];
        device.read_exact_at(&mut bytes, SUPERBLOCK_AT).ok()?;
        Self::parse(&bytes)
    }

    pub fn parse(bytes: &[u8; 1024]) -> Option<Self> {
        let at = |offset, width| little_endian(&bytes[offset..offset + width]);
        let (shift, inodes_per_group, features) = (at(0x18, 4), at(0x28, 4), at(0x60, 4));
        let inode_bytes = if at(0x4c, 4) == 0 { 128 } else { at(0x58, 2) };
        let descriptor_bytes = if features & INCOMPAT_64BIT == 0 { 32 } else { at(0xfe, 2) };
        if at(0x38, 2) != MAGIC || shift > 6 || inodes_per_group == 0 || descriptor_bytes < 32 {
            return None;
        }
        let block_bytes = 1024 << shift;
        let first_scattered_group = match features & INCOMPAT_META_BG {
            0 => u64::MAX,
            _ => at(0x104, 4).max(1) * (block_bytes / descriptor_bytes),
        };
        // The superblock keeps a copy of the root of the journal's extent tree.
        let is_leaf = at(0x10c, 2) == EXTENT_MAGIC && at(0x112, 2) == 0;
        let extents = if is_leaf { at(0x10e, 2).min(4) as usize } else { 0 };
        let journal = (0..extents).map(|index| 0x118 + 12 * index).filter_map(|entry| {
            let first = at(entry + 6, 2) << 32 | at(entry + 8, 4);
            pages_of(first.checked_mul(block_bytes)?, at(entry + 4, 2) * block_bytes)
        });
        let journal = journal.collect();
        Some(Self {
            block_bytes,
            inode_bytes,
            inodes_per_group,
            descriptor_bytes,
            first_scattered_group,
            journal,
        })
    }

    /// The device's pages that hold these inodes.
    pub fn inode_pages(&self, device: &File, inodes: impl Iterator<Item = u64>) -> PageSet {
        let mut tables = HashMap::new();
        let pages = inodes.filter_map(|inode| {
            let index = inode.checked_sub(1)?;
            let (group, slot) = (index / self.inodes_per_group, index % self.inodes_per_group);
            let table = (*tables.entry(group).or_insert_with(|| self.inode_table(device, group)))?;
            pages_of(table.checked_add(slot * self.inode_bytes)?, self.inode_bytes)
        });
        pages.collect()
    }

    fn inode_table(&self, device: &File, group: u64) -> Option<u64> {
        if group >= self.first_scattered_group {
            return None;
        }
        let table = (SUPERBLOCK_AT / self.block_bytes + 1) * self.block_bytes;
        let mut descriptor = [0; 64];
        let known = &mut descriptor[..self.descriptor_bytes.min(64) as usize];
        let offset = table.checked_add(group.checked_mul(self.descriptor_bytes)?)?;
        device.read_exact_at(known, offset).ok()?;
        let block =
            little_endian(&descriptor[0x28..0x2c]) << 32 | little_endian(&descriptor[8..12]);
        block.checked_mul(self.block_bytes)
    }
}

/// The device's pages that a range of its bytes touches.
pub fn pages_of(address: u64, bytes: u64) -> Option<Pages> {
    let end = address.checked_add(bytes)?.div_ceil(PAGE_BYTES);
    (end <= PAGE_LIMIT).then_some(address / PAGE_BYTES..end)
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}
