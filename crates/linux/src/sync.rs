//! Helpers for threads. None returns an error for a panic in another thread, because in a release
//! build any panic ends the whole process.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

/// Many threads with the usual 2 MiB could use up a limit on the address space.
pub const SMALL_STACK: usize = 128 << 10;

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn join<T>(thread: JoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Calls `work` for each item, on up to `threads` threads, of which the caller is one. The items
/// are begun in order. If no further thread can start, the others do its share.
pub fn in_parallel<T: Sync>(threads: usize, items: &[T], work: impl Fn(&T) + Sync) {
    let next = AtomicUsize::new(0);
    let take_turns = || {
        while let Some(item) = items.get(next.fetch_add(1, Ordering::Relaxed)) {
            work(item);
        }
    };
    thread::scope(|scope| {
        // Work that never waits is over before many threads have started.
        for _ in (1..threads).take_while(|_| next.load(Ordering::Relaxed) < items.len()) {
            if thread::Builder::new()
                .stack_size(SMALL_STACK)
                .spawn_scoped(scope, take_turns)
                .is_err()
            {
                break;
            }
        }
        take_turns();
    });
}
