//! The gate holds a phase of the boot until replay is far enough ahead on every disk, or until a
//! deadline has passed.

use linux::storage::disk::Meter;
use linux::sync::lock;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// We stop waiting for a disk that has delivered nothing for this long. The boot may not even need
/// it.
const STALLED_AFTER: Duration = Duration::from_secs(5);
const METER_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Gate {
    workers: Mutex<Vec<WorkerProgress>>,
    changed: Condvar,
}

/// A worker's place at the gate.
#[derive(Clone, Copy)]
pub(super) struct Slot(usize);

struct WorkerProgress {
    /// How many of the plan's phases may begin.
    phases: usize,
    heartbeat: Instant,
    /// A worker that waits behind a long queue sends no heartbeat, so the disk's request counter is
    /// watched as well.
    meter: Option<Meter>,
    requests: Option<u64>,
}

pub(crate) enum WaitResult {
    Open,
    Stalled,
    TimedOut,
}

impl Gate {
    /// Adds a worker. It holds all phases until it calls `open`.
    pub(super) fn register(&self, meter: Option<Meter>) -> Slot {
        let mut workers = lock(&self.workers);
        workers.push(WorkerProgress {
            phases: 0,
            heartbeat: Instant::now(),
            meter,
            requests: None,
        });
        Slot(workers.len() - 1)
    }

    /// Says that the worker's disk has answered.
    pub(super) fn heartbeat(&self, Slot(worker): Slot) {
        lock(&self.workers)[worker].heartbeat = Instant::now();
    }

    /// Lets the first `phases` begin, as far as this worker is concerned.
    pub(super) fn open(&self, Slot(worker): Slot, phases: usize) {
        let mut workers = lock(&self.workers);
        if phases > workers[worker].phases {
            workers[worker].phases = phases;
            self.changed.notify_all();
        }
    }

    pub(super) fn open_all(&self, slot: Slot) {
        self.open(slot, usize::MAX);
    }

    pub fn wait(&self, phase: usize, limit: Duration) -> WaitResult {
        let (deadline, mut workers) = (Instant::now() + limit, lock(&self.workers));
        loop {
            let behind = workers.iter_mut().filter(|worker| worker.phases <= phase);
            let Some(last_answer) = behind.map(WorkerProgress::last_answer).max() else {
                return WaitResult::Open;
            };
            let (now, stalled_at) = (Instant::now(), last_answer + STALLED_AFTER);
            if now >= deadline {
                return WaitResult::TimedOut;
            }
            if now >= stalled_at {
                return WaitResult::Stalled;
            }
            let timeout = (deadline.min(stalled_at) - now).min(METER_PERIOD);
            let waited = self.changed.wait_timeout(workers, timeout);
            workers = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}

impl WorkerProgress {
    fn last_answer(&mut self) -> Instant {
        let requests = self.meter.as_ref().and_then(Meter::read).map(|now| now.requests);
        if requests != self.requests {
            (self.requests, self.heartbeat) = (requests, Instant::now());
        }
        self.heartbeat
    }
}
