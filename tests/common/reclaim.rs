//! Tells whether the host took pages from the cache, which spoils a test that counts them.

use bootprefetch::sys::cachestat::evicted_pages;
use rustix::fs::{Mode, OFlags};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub struct Reclaim {
    counted_before: u64,
    /// No count of the kernel's shows what DAMON takes, but the files themselves do.
    found_evicted: AtomicBool,
    reads: Mutex<Vec<(PathBuf, Range<u64>)>>,
}

impl Reclaim {
    pub fn from_now() -> Self {
        let (found_evicted, reads) = Default::default();
        Self { counted_before: kit::reclaimed_pages(), found_evicted, reads }
    }

    pub fn check(&self, file: BorrowedFd, pages: &Range<u64>) {
        if evicted_pages(file, pages.clone().into()).is_ok_and(|count| count.0 > 0) {
            self.found_evicted.store(true, Relaxed);
        }
    }

    pub fn note_read(&self, path: PathBuf, pages: Range<u64>) {
        self.reads.lock().unwrap().push((path, pages));
    }

    /// It opens the files, so call it once the recording has ended.
    pub fn check_reads(&self) {
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        for (path, pages) in self.reads.lock().unwrap().drain(..) {
            if let Ok(file) = rustix::fs::open(path, flags, Mode::empty()) {
                self.check(file.as_fd(), &pages);
            }
        }
    }

    pub fn has_happened(&self) -> bool {
        self.check_reads();
        self.found_evicted.load(Relaxed) || kit::reclaimed_pages() > self.counted_before
    }
}
