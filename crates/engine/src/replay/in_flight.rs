//! Tracks the reads that are under way on one disk.
//!
//! A `WILLNEED` request completes as soon as the read is queued. So each read's range is mapped,
//! and `mincore` tells us when its pages have really arrived.

use super::window::{Contention, Window};
use linux::storage::disk::Meter;
use linux::sys::mapping::Mapping;
use model::plan::cost::Model;
use model::plan::pages::PageSet;
use model::plan::schedule::Read;
use model::units::Bytes;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

const MAX_READS_IN_FLIGHT: usize = 512;
const MAX_BYTES_IN_FLIGHT: Bytes = Bytes::mib(16);
const REFILL_BELOW: f64 = 0.75;
/// If the disk is idle and pages have still not arrived after this long, they must be asked for
/// again.
const RETRY_AFTER_IF_IDLE: Duration = Duration::from_millis(25);
const RETRY_AFTER_IF_BUSY: Duration = Duration::from_secs(3);
const MAX_RETRIES: u8 = 3;

struct PendingRead {
    read: Read,
    /// Its place in the schedule.
    position: usize,
    /// None if the file cannot be mapped. The read then counts as having arrived at once.
    mapping: Option<Mapping>,
    cost_s: f64,
    started: Instant,
    retries: u8,
}

pub(crate) struct InFlightReads {
    model: Model,
    window: Window,
    pending: VecDeque<PendingRead>,
    cost_s: f64,
    bytes: Bytes,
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
            bytes: Bytes::ZERO,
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

    /// The quickest answer so far, if there has been one.
    pub(crate) fn quickest_s(&self) -> Option<f64> {
        Some(self.window.quickest_s()).filter(|quickest_s| quickest_s.is_finite())
    }

    pub(crate) fn has_room(&self) -> bool {
        self.is_empty() || self.fullness() < 1.0
    }

    /// Returns true if a good part of the window is free. Reads can only merge if they start
    /// together, so it pays to wait for that.
    pub(crate) fn has_room_for_many(&self) -> bool {
        self.is_empty() || self.fullness() < REFILL_BELOW
    }

    pub fn add(&mut self, read: Read, position: usize) {
        // A read that continues the one before it merges with it, and so costs only its bytes. Were
        // each charged as a request, a window of small files that lie side by side would hold too
        // little to keep the disk busy.
        let continues = self.pending.back().is_some_and(|it| it.read.end() == read.info.address);
        let cost_s = self.model.read_s(continues.then_some(Bytes::ZERO), read.pages.len());
        let started = Instant::now();
        if self.is_empty() {
            self.last_arrival = started;
        }
        self.cost_s += cost_s;
        self.bytes += read.pages.bytes();
        let pending = PendingRead { read, position, mapping: None, cost_s, started, retries: 0 };
        self.pending.push_back(pending);
    }

    /// Gives the reads that were added last their mappings.
    pub fn attach(&mut self, mappings: Vec<Mapping>) {
        for (pending, mapping) in self.pending.iter_mut().rev().zip(mappings.into_iter().rev()) {
            pending.mapping = Some(mapping);
        }
    }

    /// Removes the oldest reads that have finished, and returns each with the pages that it brought
    /// in.
    pub(crate) fn reap(&mut self, contention: Contention) -> Vec<(Read, PageSet)> {
        let mut done = Vec::new();
        while let Some(oldest) = self.pending.front() {
            let (read, loaded) = (oldest.read, oldest.loaded());
            if loaded.count() < read.pages.len() && oldest.retries <= MAX_RETRIES {
                break;
            }
            self.window.arrived(oldest.cost_s, oldest.started.elapsed().as_secs_f64(), contention);
            self.cost_s -= oldest.cost_s;
            self.bytes -= read.pages.bytes();
            self.last_arrival = Instant::now();
            self.pending.pop_front();
            done.push((read, loaded));
        }
        let waited = self.last_arrival.elapsed();
        if waited > RETRY_AFTER_IF_BUSY || (waited > RETRY_AFTER_IF_IDLE && self.is_disk_idle()) {
            self.retry();
        }
        done
    }

    /// Sleeps until a useful part of the window may have arrived.
    pub fn sleep(&self) {
        let share_s = self.cost_s.min(self.window.limit_s()) / 8.0;
        std::thread::sleep(Duration::from_secs_f64(share_s.clamp(200e-6, 3e-3)));
    }

    /// Stops waiting, and counts the remaining reads as complete, since the kernel finishes them
    /// without us.
    pub(crate) fn abandon(&mut self) -> Vec<(Read, PageSet)> {
        (self.cost_s, self.bytes) = (0.0, Bytes::ZERO);
        self.pending.drain(..).map(|pending| (pending.read, pending.read.pages.into())).collect()
    }

    fn fullness(&self) -> f64 {
        (self.cost_s / self.window.limit_s())
            .max(self.pending.len() as f64 / MAX_READS_IN_FLIGHT as f64)
            .max(self.bytes.as_f64() / MAX_BYTES_IN_FLIGHT.as_f64())
    }

    pub(crate) fn is_disk_idle(&self) -> bool {
        self.meter.as_ref().and_then(Meter::read).is_some_and(|now| now.in_flight == 0)
    }

    /// Asks again for the missing pages. The kernel may have read less than we asked for, or
    /// evicted pages at once.
    fn retry(&mut self) {
        for pending in &mut self.pending {
            if let Some(mapping) = &pending.mapping {
                mapping.will_need(pending.loaded().gaps(pending.read.pages));
                pending.retries += 1;
            }
        }
        self.last_arrival = Instant::now();
    }
}

impl PendingRead {
    fn loaded(&self) -> PageSet {
        let all = PageSet::from(self.read.pages);
        match self.mapping.as_ref().map(Mapping::resident) {
            Some(Ok(resident)) => resident.intersection(&all),
            _ => all,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use model::plan::cost::Class;
    use model::plan::schedule::Location;
    use model::plan::span::Moment;
    use model::units::{DiskAddr, PageRange, Pages};

    /// How many files of one page fit into a new window, if they lie `stride` apart.
    fn files_that_fit(stride: Pages) -> usize {
        let mut in_flight = InFlightReads::new(&Model::typical(Class::Network), None);
        while in_flight.has_room() {
            let file = in_flight.pending.len();
            let info = Location { file, address: DiskAddr(0) + stride.bytes() * file as u64 };
            let pages = PageRange::up_to(Pages::ONE);
            in_flight.add(Read { pages, time: Moment::default(), info }, file);
        }
        in_flight.pending.len()
    }

    #[test]
    fn neighbours_fill_the_window_by_their_bytes_and_others_by_their_number() {
        // The window is 4 ms. A request costs 0.33 ms, and a page 0.033.
        assert_eq!(files_that_fit(Pages(2)), 13);
        assert_eq!(files_that_fit(Pages::ONE), 113);
    }
}
