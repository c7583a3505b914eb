//! Counts a range's pages in the page cache, also those not yet read in. Linux 6.5 and later.

use crate::fs::{OVERLAY_MAGIC, is_one_of};
use model::units::{PageRange, Pages};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

/// The same on every architecture that Rust has a Linux target for, MIPS aside.
const SYS_CACHESTAT: libc::c_long = 451;

const CACHED: usize = 0;
const EVICTED: usize = 3;

pub fn cached_pages(file: BorrowedFd, pages: PageRange) -> io::Result<Pages> {
    // An overlay's own inode caches nothing, so the answer would always be zero.
    if is_one_of(&rustix::fs::fstatfs(file)?, &[OVERLAY_MAGIC]) {
        return Err(io::ErrorKind::Unsupported.into());
    }
    count(file, pages, CACHED)
}

/// Counts the pages that the kernel has evicted to free memory. Pages that a process asked it to
/// drop do not count.
pub fn evicted_pages(file: BorrowedFd, pages: PageRange) -> io::Result<Pages> {
    count(file, pages, EVICTED)
}

fn count(file: BorrowedFd, pages: PageRange, field: usize) -> io::Result<Pages> {
    let range = [pages.start.bytes().0, pages.bytes().0];
    let mut counts = [0u64; 5];
    // SAFETY: the arrays have the layouts of `cachestat_range` and `cachestat`.
    super::checked(unsafe {
        libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0)
    })?;
    Ok(super::mapping::machine_page() * counts[field])
}
