//! Counts a range's pages in the page cache, also those not yet read in. Linux 6.5 and later.

use crate::plan::pages::{PAGE_BYTES, Pages, length};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

/// The same on every architecture that Rust has a Linux target for, MIPS aside.
const SYS_CACHESTAT: libc::c_long = 451;

const CACHED: usize = 0;
const EVICTED: usize = 3;

pub fn cached_pages(file: BorrowedFd, pages: &Pages) -> io::Result<u64> {
    count(file, pages, CACHED)
}

/// Those that the kernel took back to free memory, and not those that someone asked it to drop.
pub fn evicted_pages(file: BorrowedFd, pages: &Pages) -> io::Result<u64> {
    count(file, pages, EVICTED)
}

fn count(file: BorrowedFd, pages: &Pages, field: usize) -> io::Result<u64> {
    let range = [pages.start * PAGE_BYTES, length(pages) * PAGE_BYTES];
    let mut counts = [0u64; 5];
    // SAFETY: the arrays have the layouts of `cachestat_range` and `cachestat`.
    super::checked(unsafe {
        libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0)
    })?;
    Ok(counts[field] * super::mapping::plan_pages_per_page())
}
