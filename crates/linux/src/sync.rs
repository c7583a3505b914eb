//! Locks and joins that do not return an error for a panic in another thread. In a release build,
//! any panic ends the whole process.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn join<T>(thread: JoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
