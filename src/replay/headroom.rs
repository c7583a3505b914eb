//! Keeps replay from loading more than memory can hold until the boot uses it.

use super::Shared;
use super::pressure::{Pressure, Reading};
use crate::host::kernel::Kernel;
use crate::host::memory::{self, Memory};
use crate::plan::pages::{PAGE_BYTES, length};
use crate::plan::schedule::Read;
use std::collections::VecDeque;
use std::time::Instant;

/// Asking the kernel costs more than a read does.
const CHECK_EVERY_BYTES: u64 = 2 << 20;

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Go,
    /// Too far ahead of the boot.
    Wait,
    Pressure,
}

pub struct Headroom<'a> {
    shared: &'a Shared,
    memory: Memory,
    /// Loaded and not yet due: when each read is due, and its bytes.
    ahead: VecDeque<(u64, u64)>,
    ahead_bytes: u64,
    unchecked_bytes: u64,
    pressure: Pressure,
}

impl<'a> Headroom<'a> {
    pub fn new(shared: &'a Shared) -> Self {
        let kernel = &shared.host.kernel;
        Self {
            shared,
            memory: Memory::new(kernel),
            ahead: VecDeque::new(),
            ahead_bytes: 0,
            unchecked_bytes: 0,
            pressure: Pressure::new(reading(kernel)),
        }
    }

    pub fn add(&mut self, read: &Read) {
        let bytes = length(&read.pages) * PAGE_BYTES;
        self.ahead.push_back((read.due_ms, bytes));
        self.ahead_bytes += bytes;
        self.unchecked_bytes += bytes;
    }

    pub fn check(&mut self) -> Verdict {
        if self.unchecked_bytes < CHECK_EVERY_BYTES {
            return Verdict::Go;
        }
        let kernel = &self.shared.host.kernel;
        let room = self.memory.room(kernel);
        if self.pressure.is_high(reading(kernel), room) {
            return Verdict::Pressure;
        }
        let Some(progress_ms) = self.shared.progress_ms() else {
            self.unchecked_bytes = 0;
            return Verdict::Go;
        };
        while let Some((_, bytes)) = self.ahead.front().filter(|(due_ms, _)| *due_ms <= progress_ms)
        {
            self.ahead_bytes -= bytes;
            self.ahead.pop_front();
        }
        // Unused pages are the first to be evicted, and may fill about half of the cache.
        if self.ahead_bytes > room.available / 2 {
            return Verdict::Wait;
        }
        self.unchecked_bytes = 0;
        Verdict::Go
    }
}

fn reading(kernel: &Kernel) -> Reading {
    Reading {
        at: Instant::now(),
        stalled: memory::stalled(kernel),
        reclaimed_pages: memory::reclaimed_pages(kernel),
    }
}
