//! The reads under way on one disk. A completed request only means "queued": mincore tells the rest.

use super::window::{Company, Window};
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

struct Flying {
    read: Read,
    /// Its place in the schedule.
    position: usize,
    /// None if the file cannot be mapped, so that its arrival cannot be seen.
    mapping: Option<Mapping>,
    cost_s: f64,
    started: Instant,
    retries: u8,
}

pub struct Flight {
    model: Model,
    window: Window,
    flying: VecDeque<Flying>,
    cost_s: f64,
    bytes: u64,
    last_arrival: Instant,
    meter: Option<Meter>,
}

impl Flight {
    pub fn new(model: &Model, meter: Option<Meter>) -> Self {
        Self {
            model: *model,
            window: Window::new(model),
            flying: VecDeque::new(),
            cost_s: 0.0,
            bytes: 0,
            last_arrival: Instant::now(),
            meter,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.flying.is_empty()
    }

    /// The place in the schedule of the first read that is not over.
    pub fn oldest(&self) -> Option<usize> {
        self.flying.front().map(|oldest| oldest.position)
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
            .max(self.flying.len() as f64 / MAX_READS as f64)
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
        self.flying.push_back(Flying {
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
        let latest = self.flying.iter_mut().rev().zip(mappings.into_iter().rev());
        latest.for_each(|(flying, mapping)| flying.mapping = Some(mapping));
    }

    /// Takes the oldest reads that are over, in order, each with the pages that it brought in.
    pub fn land(&mut self, company: Company) -> Vec<(Read, PageSet)> {
        let mut landed = Vec::new();
        while let Some(oldest) = self.flying.front() {
            let loaded = oldest.loaded();
            if loaded.count() < length(&oldest.read.pages) && oldest.retries <= RETRIES {
                break;
            }
            self.window.arrived(oldest.cost_s, oldest.started.elapsed().as_secs_f64(), company);
            self.cost_s -= oldest.cost_s;
            self.bytes -= length(&oldest.read.pages) * PAGE_BYTES;
            self.last_arrival = Instant::now();
            landed.extend(self.flying.pop_front().map(|oldest| (oldest.read, loaded)));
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
        self.flying.drain(..).map(|Flying { read, .. }| (read.clone(), read.pages.into())).collect()
    }

    /// The kernel may have read less than we asked for, or dropped pages again at once.
    fn retry(&mut self) {
        for flying in &mut self.flying {
            let Some(mapping) = &flying.mapping else { continue };
            let loaded = flying.loaded();
            mapping.will_need(loaded.gaps(flying.read.pages.clone()));
            flying.retries += 1;
        }
        self.last_arrival = Instant::now();
    }
}

impl Flying {
    fn loaded(&self) -> PageSet {
        let all = PageSet::from(self.read.pages.clone());
        match self.mapping.as_ref().and_then(|mapping| mapping.resident().ok()) {
            Some(resident) => resident.intersection(&all),
            None => all,
        }
    }
}
