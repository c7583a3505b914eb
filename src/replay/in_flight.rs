//! The reads under way on one disk. A completed request only means "queued": mincore tells the rest.

use super::window::{Contention, Window};
use crate::host::disk::Meter;
use crate::plan::cost::Model;
use crate::plan::pages::{PAGE_BYTES, PageSet, length};
use crate::plan::schedule::Read;
use crate::sys::mapping::Mapping;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

const MAX_READS: usize = 512;
const MAX_BYTES: u64 = 16 << 20;
const REFILL_AT: f64 = 0.75;
/// Pages that have not come by now, with the disk idle, are not coming.
const LOST_WHEN_IDLE: Duration = Duration::from_millis(25);
const LOST_WHEN_BUSY: Duration = Duration::from_secs(3);
const RETRIES: u8 = 3;

struct PendingRead {
    read: Read,
    /// Its place in the schedule.
    position: usize,
    /// None if the file cannot be mapped, so that its arrival cannot be seen.
    mapping: Option<Mapping>,
    cost_s: f64,
    started: Instant,
    retries: u8,
}

pub struct InFlightReads {
    model: Model,
    window: Window,
    pending: VecDeque<PendingRead>,
    cost_s: f64,
    bytes: u64,
    last_arrival: Instant,
    meter: Option<Meter>,
}

impl InFlightReads {
    pub fn new(model: &Model, meter: Option<Meter>) -> Self {
        Self {
            model: *model,
            window: Window::new(model),
            pending: VecDeque::new(),
            cost_s: 0.0,
            bytes: 0,
            last_arrival: Instant::now(),
            meter,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// The place in the schedule of the first read that is not over.
    pub fn oldest(&self) -> Option<usize> {
        self.pending.front().map(|oldest| oldest.position)
    }

    pub fn has_room(&self) -> bool {
        self.is_empty() || self.fullness() < 1.0
    }

    /// Only reads that start together can merge, so it pays to wait for this.
    pub fn has_room_for_many(&self) -> bool {
        self.is_empty() || self.fullness() < REFILL_AT
    }

    fn fullness(&self) -> f64 {
        (self.cost_s / self.window.limit_s())
            .max(self.pending.len() as f64 / MAX_READS as f64)
            .max(self.bytes as f64 / MAX_BYTES as f64)
    }

    pub fn add(&mut self, read: Read, position: usize) {
        let pages = length(&read.pages);
        let cost_s = self.model.read_s(None, pages);
        if self.is_empty() {
            self.last_arrival = Instant::now();
        }
        self.cost_s += cost_s;
        self.bytes += pages * PAGE_BYTES;
        self.pending.push_back(PendingRead {
            read,
            position,
            mapping: None,
            cost_s,
            started: Instant::now(),
            retries: 0,
        });
    }

    /// Gives the reads that were added last their mappings.
    pub fn watch_latest(&mut self, mappings: Vec<Mapping>) {
        let latest = self.pending.iter_mut().rev().zip(mappings.into_iter().rev());
        latest.for_each(|(pending, mapping)| pending.mapping = Some(mapping));
    }

    /// Takes the oldest reads that are over, in order, each with the pages that it brought in.
    pub fn land(&mut self, contention: Contention) -> Vec<(Read, PageSet)> {
        let mut landed = Vec::new();
        while let Some(oldest) = self.pending.front() {
            let loaded = oldest.loaded();
            if loaded.count() < length(&oldest.read.pages) && oldest.retries <= RETRIES {
                break;
            }
            self.window.arrived(oldest.cost_s, oldest.started.elapsed().as_secs_f64(), contention);
            self.cost_s -= oldest.cost_s;
            self.bytes -= length(&oldest.read.pages) * PAGE_BYTES;
            self.last_arrival = Instant::now();
            landed.extend(self.pending.pop_front().map(|oldest| (oldest.read, loaded)));
        }
        let is_idle =
            || self.meter.as_ref().and_then(Meter::read).is_some_and(|now| now.in_flight == 0);
        let waited = self.last_arrival.elapsed();
        if waited > LOST_WHEN_BUSY || (waited > LOST_WHEN_IDLE && is_idle()) {
            self.retry();
        }
        landed
    }

    /// Sleeps until a useful part of the window may have arrived.
    pub fn rest(&self) {
        let share_s = self.cost_s.min(self.window.limit_s()) / 8.0;
        std::thread::sleep(Duration::from_secs_f64(share_s.clamp(200e-6, 3e-3)));
    }

    /// Gives up waiting. The kernel finishes these reads by itself.
    pub fn abandon(&mut self) -> Vec<(Read, PageSet)> {
        (self.cost_s, self.bytes) = (0.0, 0);
        self.pending
            .drain(..)
            .map(|PendingRead { read, .. }| (read.clone(), read.pages.into()))
            .collect()
    }

    /// The kernel may have read less than we asked for, or dropped pages again at once.
    fn retry(&mut self) {
        for pending in &mut self.pending {
            let Some(mapping) = &pending.mapping else { continue };
            let loaded = pending.loaded();
            mapping.will_need(loaded.gaps(pending.read.pages.clone()));
            pending.retries += 1;
        }
        self.last_arrival = Instant::now();
    }
}

impl PendingRead {
    fn loaded(&self) -> PageSet {
        let all = PageSet::from(self.read.pages.clone());
        match self.mapping.as_ref().and_then(|mapping| mapping.resident().ok()) {
            Some(resident) => resident.intersection(&all),
            None => all,
        }
    }
}
