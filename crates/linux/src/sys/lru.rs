//! Makes the kernel finish marking pages as used.

use crate::logging::OrLog;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};
use rustix::param::page_size;
use rustix::thread::{CpuSet, sched_setaffinity};
use std::thread;

/// The kernel moves a page that is used twice to the active list through a per-CPU batch, and the
/// page shows no flag until that batch is drained. An idle CPU may never drain it by itself, but
/// `MADV_COLD` on any page drains the batch of the CPU that calls it.
pub fn drain_all_processors() {
    let visit_each = || {
        let (protection, flags) = (ProtFlags::READ, MapFlags::PRIVATE);
        // SAFETY: a new mapping at an address of the kernel's choice disturbs no other memory.
        let scratch =
            unsafe { mmap_anonymous(std::ptr::null_mut(), page_size(), protection, flags) }?;
        for processor in 0..CpuSet::MAX_CPU {
            let mut only = CpuSet::new();
            only.set(processor);
            if sched_setaffinity(None, &only).is_ok() {
                // SAFETY: the page is the one mapped above, which holds nothing.
                unsafe { madvise(scratch, page_size(), Advice::LinuxCold) }
                    .or_log("drain a processor");
            }
        }
        // SAFETY: as above.
        unsafe { munmap(scratch, page_size()) }
    };
    // A thread of its own, so that ours keeps its affinity.
    if let Some(thread) = thread::Builder::new().spawn(visit_each).or_log("start a thread")
        && let Ok(result) = thread.join()
    {
        result.or_log("drain the processors");
    }
}
