//! Holds the boot until every disk is far enough ahead, or until the deadline.

use crate::sync::lock;
use std::sync::{Condvar, Mutex};
use std::time::Duration;

/// For each job, how many of the plan's phases may begin.
#[derive(Default)]
pub struct Gate {
    cleared: Mutex<Vec<usize>>,
    changed: Condvar,
}

impl Gate {
    pub const ALL: usize = usize::MAX;

    /// Registers a job that has cleared nothing yet, and returns its number.
    pub fn join(&self) -> usize {
        let mut cleared = lock(&self.cleared);
        cleared.push(0);
        cleared.len() - 1
    }

    pub fn clear(&self, job: usize, phases: usize) {
        let mut cleared = lock(&self.cleared);
        if phases > cleared[job] {
            cleared[job] = phases;
            self.changed.notify_all();
        }
    }

    /// False if the deadline came first.
    pub fn wait(&self, phase: usize, limit: Duration) -> bool {
        let behind = |cleared: &mut Vec<usize>| cleared.iter().any(|&phases| phases <= phase);
        let waited = self.changed.wait_timeout_while(lock(&self.cleared), limit, behind);
        waited.is_ok_and(|(_, timeout)| !timeout.timed_out())
    }
}
