//! Where a file's pages lie on its file system.

use model::plan::placement::Extent;
use model::units::{Bytes, DiskAddr, PageRange, Pages};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};
use std::io;
use std::os::fd::BorrowedFd;

const FS_IOC_FIEMAP: Opcode = opcode::read_write::<FiemapHeader>(b'f', 11);
const FLAG_SYNC: u32 = 1;
const EXTENT_LAST: u32 = 1;
const EXTENT_UNKNOWN: u32 = 2;
const EXTENT_DELALLOC: u32 = 4;
const EXTENT_ENCODED: u32 = 8;
const EXTENT_INLINE: u32 = 0x200;
const EXTENT_UNWRITTEN: u32 = 0x800;
const EXTENT_SHARED: u32 = 0x2000;
const CAPACITY: u32 = 32;
const EXTENTS_PER_CALL: usize = CAPACITY as usize;

#[repr(C)]
#[derive(Default)]
struct FiemapHeader {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    capacity: u32,
    reserved: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
struct FiemapExtent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved64: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

#[repr(C)]
#[derive(Default)]
struct Fiemap {
    header: FiemapHeader,
    extents: [FiemapExtent; EXTENTS_PER_CALL],
}

/// How an extent is stored.
#[derive(Clone, Copy)]
pub struct ExtentFlags(u32);

impl ExtentFlags {
    /// False if reading it needs no block of its own, since it lies in the inode or was never
    /// written.
    pub fn has_data_blocks(self) -> bool {
        self.0 & (EXTENT_INLINE | EXTENT_UNWRITTEN) == 0
    }

    pub fn is_compressed(self) -> bool {
        self.0 & EXTENT_ENCODED != 0
    }

    /// Whether a snapshot or another file uses its blocks too.
    pub fn is_shared(self) -> bool {
        self.0 & EXTENT_SHARED != 0
    }
}

/// The extents that overlap `pages`, ascending. A file not yet given blocks is flushed first.
pub fn extents(file: BorrowedFd, pages: PageRange) -> io::Result<Vec<Extent>> {
    Ok(extents_with_flags(file, pages)?.into_iter().map(|(extent, _)| extent).collect())
}

pub fn extents_with_flags(
    file: BorrowedFd,
    pages: PageRange,
) -> io::Result<Vec<(Extent, ExtentFlags)>> {
    let mut found: Vec<(Extent, ExtentFlags)> = Vec::new();
    let (mut start, end) = (pages.start.bytes().0, pages.end.bytes().0);
    let mut flags = 0;
    while start < end {
        let (length, capacity) = (end - start, CAPACITY);
        let header = FiemapHeader { start, length, flags, capacity, ..FiemapHeader::default() };
        let mut request = Fiemap { header, ..Fiemap::default() };
        // SAFETY: `Fiemap` is `struct fiemap` followed by room for `capacity` extents.
        unsafe { ioctl(file, Updater::<FS_IOC_FIEMAP, Fiemap>::new(&mut request)) }?;
        let raw = &request.extents[..(request.header.mapped as usize).min(EXTENTS_PER_CALL)];
        if flags == 0 && raw.iter().any(|extent| extent.flags & EXTENT_DELALLOC != 0) {
            flags = FLAG_SYNC;
            continue;
        }
        for extent in raw.iter().filter(|extent| extent.flags & EXTENT_UNKNOWN == 0) {
            // With small blocks, two extents can share a page.
            let logical = Bytes(extent.logical);
            let first =
                logical.pages_floor().max(found.last().map_or(Pages::ZERO, |(e, _)| e.pages.end));
            let pages = PageRange::new(first, (logical + Bytes(extent.length)).pages_ceil());
            if !pages.is_empty() {
                let address = DiskAddr(extent.physical);
                found.push((Extent { pages, address }, ExtentFlags(extent.flags)));
            }
        }
        match raw.last() {
            Some(last) if last.flags & EXTENT_LAST == 0 && raw.len() == EXTENTS_PER_CALL => {
                start = last.logical.saturating_add(last.length).max(start + 1);
            }
            _ => break,
        }
    }
    Ok(found)
}
