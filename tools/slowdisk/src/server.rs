//! The timing thread: it answers each read when the model says that it is due.

use crate::faults::Faults;
use crate::timing::{DeviceQueue, QueuedRead};
use crate::{DiskModel, Image, WriteLog};
use fuser::ReplyData;
use std::io::IoSlice;
use std::num::NonZeroU64;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// Reads only: writes cost nothing and are not counted.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReadCounters {
    pub requests: u64,
    pub bytes: u64,
    pub busy: Duration,
}

/// Times count from the last reset.
#[derive(Clone, Copy, Debug)]
pub struct LoggedRead {
    pub arrival: Duration,
    pub completion: Duration,
    pub offset: u64,
    pub length: u64,
}

pub struct State {
    pub device: DeviceQueue<ReplyData>,
    pub counters: ReadCounters,
    pub log: Option<Vec<LoggedRead>>,
    /// Some while writes are being kept.
    pub writes: Option<WriteLog>,
    pub faults: Faults,
    pub reset_at: Instant,
    stopping: bool,
}

pub struct Server {
    epoch: Instant,
    image: Mutex<Image>,
    state: Mutex<State>,
    work: Condvar,
}

impl Server {
    pub fn new(image: Image, model: DiskModel, log: bool) -> Self {
        let epoch = Instant::now();
        let state = State {
            device: DeviceQueue::new(model, image.size()),
            counters: ReadCounters::default(),
            log: log.then(Vec::new),
            writes: None,
            faults: Faults::default(),
            reset_at: epoch,
            stopping: false,
        };
        Self { epoch, image: Mutex::new(image), state: Mutex::new(state), work: Condvar::new() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn image(&self) -> MutexGuard<'_, Image> {
        self.image.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn submit(&self, offset: u64, length: u64, reply: ReplyData) {
        let read = QueuedRead { arrival: self.epoch.elapsed().as_secs_f64(), offset, length };
        self.state().device.submit(read, reply);
        self.work.notify_one();
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> std::io::Result<()> {
        let State { faults, writes, .. } = &mut *self.state();
        faults.write(offset, data, |offset, stored| {
            if let Some(writes) = writes {
                writes.write(offset, stored);
            }
            self.image().write(offset, stored)
        })
    }

    /// Makes `run` return once no read is waiting.
    pub fn stop(&self) {
        self.state().stopping = true;
        self.work.notify_one();
    }

    pub fn run(&self) {
        // The default slack of 50 µs is half an SSD's latency. The model still works if it stays.
        let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1));
        let instant = |seconds| self.epoch + Duration::from_secs_f64(seconds);
        let mut state = self.state();
        loop {
            let next = state.device.next_arrival().map(instant);
            if let Some(wait) = next.and_then(|next| next.checked_duration_since(Instant::now())) {
                state =
                    self.work.wait_timeout(state, wait).unwrap_or_else(PoisonError::into_inner).0;
                continue;
            }
            let Some(served) = state.device.serve() else {
                if state.stopping {
                    return;
                }
                state = self.work.wait(state).unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            drop(state);
            std::thread::sleep(instant(served.due).saturating_duration_since(Instant::now()));
            // Counted before the reply, so that a reader never sees counters that lack its read.
            self.count(served.read, instant(served.read.arrival), served.busy);
            self.answer(served.read, served.ticket);
            state = self.state();
        }
    }

    fn count(&self, QueuedRead { offset, length, .. }: QueuedRead, arrival: Instant, busy: f64) {
        let mut state = self.state();
        state.counters.requests += 1;
        state.counters.bytes += length;
        state.counters.busy += Duration::from_secs_f64(busy);
        let arrival = arrival.saturating_duration_since(state.reset_at);
        let completion = state.reset_at.elapsed();
        if let Some(log) = &mut state.log {
            log.push(LoggedRead { arrival, completion, offset, length });
        }
    }

    fn answer(&self, read: QueuedRead, reply: ReplyData) {
        if !self.state().faults.can_read(read.offset, read.length) {
            return reply.error(fuser::Errno::EIO);
        }
        let image = self.image();
        let pieces = image.read(read.offset, read.length);
        reply.data_vectored(&pieces.into_iter().map(IoSlice::new).collect::<Vec<_>>());
    }
}
