//! Where a file's pages lie on its file system.

use crate::plan::Extent;
use crate::plan::pages::{PAGE_BYTES, Pages, pages_in};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};
use std::io;
use std::os::fd::BorrowedFd;

const FS_IOC_FIEMAP: Opcode = opcode::read_write::<Header>(b'f', 11);
const FLAG_SYNC: u32 = 1;
const EXTENT_LAST: u32 = 1;
const EXTENT_UNKNOWN: u32 = 2;
const EXTENT_DELALLOC: u32 = 4;
const EXTENTS_PER_CALL: usize = 32;

#[repr(C)]
#[derive(Default)]
struct Header {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    capacity: u32,
    reserved: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
struct RawExtent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved64: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

#[repr(C)]
#[derive(Default)]
struct Request {
    header: Header,
    extents: [RawExtent; EXTENTS_PER_CALL],
}

/// The extents that overlap `pages`, ascending. A file not yet given blocks is flushed first.
pub fn extents(file: BorrowedFd, pages: Pages) -> io::Result<Vec<Extent>> {
    let mut found: Vec<Extent> = Vec::new();
    let (mut start, end) = (pages.start * PAGE_BYTES, pages.end * PAGE_BYTES);
    let mut flags = 0;
    while start < end {
        let (length, capacity) = (end - start, EXTENTS_PER_CALL as u32);
        let header = Header { start, length, flags, capacity, ..Header::default() };
        let mut request = Request { header, ..Request::default() };
        // SAFETY: `Request` is `struct fiemap` followed by room for `capacity` extents.
        unsafe { ioctl(file, Updater::<FS_IOC_FIEMAP, Request>::new(&mut request)) }?;
        let raw = &request.extents[..(request.header.mapped as usize).min(EXTENTS_PER_CALL)];
        if flags == 0 && raw.iter().any(|extent| extent.flags & EXTENT_DELALLOC != 0) {
            flags = FLAG_SYNC;
            continue;
        }
        for extent in raw.iter().filter(|extent| extent.flags & EXTENT_UNKNOWN == 0) {
            // With small blocks, two extents can share a page.
            let first = (extent.logical / PAGE_BYTES).max(found.last().map_or(0, |e| e.pages.end));
            let pages = first..pages_in(extent.logical.saturating_add(extent.length));
            if !pages.is_empty() {
                found.push(Extent { pages, address: extent.physical });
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
