//! Makes the kernel finish marking pages as used.

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};
use rustix::param::page_size;
use rustix::thread::{CpuSet, sched_setaffinity};
use std::thread;

/// A page that is used twice shows no flag until its processor empties a batch, which an idle
/// one may never do. Advice about any page empties the batch of the processor that gives it.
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
                unsafe { madvise(scratch, page_size(), Advice::LinuxCold) }.ok();
            }
        }
        // SAFETY: as above.
        unsafe { munmap(scratch, page_size()) }
    };
    // A thread of its own, so that ours keeps its affinity.
    thread::Builder::new().spawn(visit_each).map(thread::JoinHandle::join).ok();
}
