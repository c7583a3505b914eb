//! Holds the boot until every disk is far enough ahead, or until the deadline.

use crate::host::disk::Meter;
use crate::sync::lock;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// A disk that has brought nothing for this long is not waited for: the boot may not even need it.
const STALLED_AFTER: Duration = Duration::from_secs(5);
const METER_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Gate {
    jobs: Mutex<Vec<Progress>>,
    changed: Condvar,
}

struct Progress {
    /// How many of the plan's phases may begin.
    phases: usize,
    heard_of: Instant,
    /// A worker that waits behind a long queue reports nothing, but the disk's count still rises.
    meter: Option<Meter>,
    requests: Option<u64>,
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
    pub fn join(&self, meter: Option<Meter>) -> usize {
        let mut jobs = lock(&self.jobs);
        jobs.push(Progress { phases: 0, heard_of: Instant::now(), meter, requests: None });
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
            let behind = jobs.iter_mut().filter(|job| job.phases <= phase);
            let Some(heard_of) = behind.map(Progress::last_answer).max() else {
                return Wait::Cleared;
            };
            let (now, stalled_at) = (Instant::now(), heard_of + STALLED_AFTER);
            if now >= deadline.min(stalled_at) {
                return if now >= deadline { Wait::OutOfTime } else { Wait::Stalled };
            }
            let patience = (deadline.min(stalled_at) - now).min(METER_PERIOD);
            let waited = self.changed.wait_timeout(jobs, patience);
            jobs = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}

impl Progress {
    fn last_answer(&mut self) -> Instant {
        let requests = self.meter.as_ref().and_then(Meter::read).map(|now| now.requests);
        if std::mem::replace(&mut self.requests, requests) != requests {
            self.heard_of = Instant::now();
        }
        self.heard_of
    }
}
