//! Keeps replay from loading more than memory can hold until the boot uses it.

use super::ReplayState;
use super::pressure::{Pressure, Reading};
use linux::kernel::Kernel;
use linux::kernel::memory::{self, Memory};
use model::plan::schedule::Read;
use model::units::{Bytes, Millis};
use std::collections::VecDeque;
use std::time::Instant;

/// Asking the kernel about memory costs more than a read does.
const CHECK_EVERY: Bytes = Bytes::mib(2);

/// Why replay must pause.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shortage {
    TooFarAhead,
    Pressure,
}

pub(crate) struct Headroom<'a> {
    state: &'a ReplayState,
    memory: Memory,
    pressure: Pressure,
    /// The reads that the boot has not reached yet, each with the time at which it is due and its
    /// size.
    ahead: VecDeque<(Millis, Bytes)>,
    ahead_total: Bytes,
    unchecked: Bytes,
}

impl<'a> Headroom<'a> {
    pub fn new(state: &'a ReplayState) -> Self {
        let kernel = &state.host.kernel;
        Self {
            state,
            memory: Memory::new(kernel),
            pressure: Pressure::new(reading(kernel)),
            ahead: VecDeque::new(),
            ahead_total: Bytes::ZERO,
            unchecked: Bytes::ZERO,
        }
    }

    pub fn add(&mut self, read: &Read) {
        let size = read.pages.bytes();
        self.ahead.push_back((read.time.ms, size));
        self.ahead_total += size;
        self.unchecked += size;
    }

    pub(crate) fn shortage(&mut self) -> Option<Shortage> {
        if self.unchecked < CHECK_EVERY {
            return None;
        }
        let kernel = &self.state.host.kernel;
        let room = self.memory.room(kernel);
        if self.pressure.is_high(reading(kernel), room) {
            return Some(Shortage::Pressure);
        }
        if let Some(progress) = self.state.progress() {
            while let Some(&(due, size)) = self.ahead.front()
                && due <= progress
            {
                self.ahead_total -= size;
                self.ahead.pop_front();
            }
            // Pages that are not used yet stay on the inactive list. That is about half of the
            // cache, so any more would push the earlier ones out.
            if self.ahead_total > room.available / 2 {
                return Some(Shortage::TooFarAhead);
            }
        }
        self.unchecked = Bytes::ZERO;
        None
    }
}

fn reading(kernel: &Kernel) -> Reading {
    Reading {
        at: Instant::now(),
        stalled: memory::stalled(kernel),
        reclaimed_pages: memory::reclaimed_pages(kernel),
    }
}
