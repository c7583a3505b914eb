//! Holds the boot until every disk is far enough ahead, or until the deadline.

use crate::sync::lock;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// A disk that has brought nothing for this long is not waited for: the boot may not even need it.
const STALLED_AFTER: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Gate {
    jobs: Mutex<Vec<Progress>>,
    changed: Condvar,
}

struct Progress {
    /// How many of the plan's phases may begin.
    phases: usize,
    heard_of: Instant,
}

/// How a wait ended.
pub enum Wait {
    Cleared,
    Stalled,
    OutOfTime,
}

impl Gate {
    pub const ALL: usize = usize::MAX;

    /// Registers a job that has cleared nothing yet, and returns its number.
    pub fn join(&self) -> usize {
        let mut jobs = lock(&self.jobs);
        jobs.push(Progress { phases: 0, heard_of: Instant::now() });
        jobs.len() - 1
    }

    /// The job's disk has answered.
    pub fn hear_of(&self, job: usize) {
        lock(&self.jobs)[job].heard_of = Instant::now();
    }

    pub fn clear(&self, job: usize, phases: usize) {
        let mut jobs = lock(&self.jobs);
        if phases > jobs[job].phases {
            jobs[job].phases = phases;
            self.changed.notify_all();
        }
    }

    pub fn wait(&self, phase: usize, limit: Duration) -> Wait {
        let (deadline, mut jobs) = (Instant::now() + limit, lock(&self.jobs));
        loop {
            let behind = jobs.iter().filter(|job| job.phases <= phase);
            let Some(heard_of) = behind.map(|job| job.heard_of).max() else { return Wait::Cleared };
            let (now, stalled_at) = (Instant::now(), heard_of + STALLED_AFTER);
            if now >= deadline.min(stalled_at) {
                return if now >= deadline { Wait::OutOfTime } else { Wait::Stalled };
            }
            let waited = self.changed.wait_timeout(jobs, deadline.min(stalled_at) - now);
            jobs = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}
