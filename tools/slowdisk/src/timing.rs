//! When each read completes. Pure: times are seconds on the caller's clock.

use crate::model::{DiskModel, Parameters};
use crate::snapshot::Snapshot;
use std::collections::VecDeque;

const DRIVE_QUEUE: usize = 32;
/// A spinning disk stops passing over its oldest request after this long.
const MAX_WAIT: f64 = 0.5;
/// The image spans this part of the head's stroke.
const STROKE_SHARE: f64 = 0.1;

#[derive(Clone, Copy, Debug)]
pub struct QueuedRead {
    pub arrival: f64,
    pub offset: u64,
    pub length: u64,
}

pub struct Served<T> {
    pub read: QueuedRead,
    pub ticket: T,
    pub due: f64,
    /// How long it kept the device from other work.
    pub busy: f64,
}

/// A device and the reads waiting for it, each with the caller's ticket.
pub struct DeviceQueue<T> {
    model: DiskModel,
    size: u64,
    waiting: VecDeque<(QueuedRead, T)>,
    free_at: f64,
    head: u64,
    /// When the latest reads give up their slots, if slots are limited.
    slots: VecDeque<f64>,
    snapshot: Snapshot,
}

impl<T> DeviceQueue<T> {
    pub fn new(model: DiskModel, size: u64) -> Self {
        Self {
            model,
            size,
            waiting: VecDeque::new(),
            free_at: 0.0,
            head: 0,
            slots: VecDeque::new(),
            snapshot: Snapshot::default(),
        }
    }

    pub fn set_model(&mut self, model: DiskModel) {
        self.model = model;
    }

    /// A read that has to wait for the snapshot counts as arriving when its chunks do.
    pub fn submit(&mut self, mut read: QueuedRead, ticket: T) {
        if self.model == DiskModel::Chunked {
            read.arrival = self.snapshot.fetch(&read);
        }
        let place = self.waiting.partition_point(|(other, _)| other.arrival <= read.arrival);
        self.waiting.insert(place, (read, ticket));
    }

    /// It may lie in the future, and another read may then still come before it.
    pub fn next_arrival(&self) -> Option<f64> {
        Some(self.waiting.front()?.0.arrival)
    }

    /// Takes the read that completes next. Successive calls give times that never go back.
    pub fn serve(&mut self) -> Option<Served<T>> {
        let parameters = self.model.parameters();
        match parameters.revolution {
            Some(revolution) => self.serve_nearest(parameters, revolution),
            None => self.serve_oldest(parameters),
        }
    }

    fn serve_oldest(&mut self, parameters: Parameters) -> Option<Served<T>> {
        let (read, ticket) = self.waiting.pop_front()?;
        let transfer = read.length as f64 / parameters.bytes_per_second;
        let busy = (parameters.overhead + transfer).max(parameters.min_cost);
        let full = parameters.max_in_flight.is_some_and(|limit| self.slots.len() >= limit);
        let slot_free = if full { self.slots.pop_front() } else { None };
        self.free_at = self.free_at.max(read.arrival).max(slot_free.unwrap_or(0.0)) + busy;
        let due = self.free_at + parameters.latency;
        if parameters.max_in_flight.is_some() {
            self.slots.push_back(due);
        }
        Some(Served { read, ticket, due, busy })
    }

    fn serve_nearest(&mut self, parameters: Parameters, revolution: f64) -> Option<Served<T>> {
        let oldest = self.waiting.front()?.0.arrival;
        let start = self.free_at.max(oldest);
        let choices = if start - oldest < MAX_WAIT { DRIVE_QUEUE } else { 1 };
        let (nearest, reached) = (self.waiting.iter().take(choices).enumerate())
            .filter(|(_, (read, _))| read.arrival <= start)
            .map(|(index, (read, _))| {
                (index, self.reach(read, start, parameters.bytes_per_second, revolution))
            })
            .min_by(|a, b| a.1.total_cmp(&b.1))?;
        let (read, ticket) = self.waiting.remove(nearest)?;
        let transfer = read.length as f64 / parameters.bytes_per_second;
        let due = start.max(reached + transfer) + parameters.overhead;
        self.free_at = due;
        self.head = read.offset + read.length;
        Some(Served { read, ticket, due, busy: due - start })
    }

    /// When the read's first byte is under the head, if the drive turns to it at `start`.
    fn reach(&self, read: &QueuedRead, start: f64, speed: f64, revolution: f64) -> f64 {
        let track = speed * revolution;
        let gap = read.offset as f64 - self.head as f64;
        if (0.0..track).contains(&gap) {
            // An idle drive has gone on reading this track into its buffer.
            return (self.free_at + gap / speed).max(start - read.length as f64 / speed);
        }
        let landed = start + 1e-3 + 15e-3 * (gap.abs() / self.size as f64 * STROKE_SHARE).sqrt();
        landed + (read.offset as f64 / track - landed / revolution).rem_euclid(1.0) * revolution
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: u64 = 1 << 32;
    const PAGE: u64 = 4096;
    const MIB: u64 = 1 << 20;

    /// Seconds for `reads`, keeping `depth` of them in flight.
    fn elapsed(model: DiskModel, depth: usize, mut reads: impl Iterator<Item = (u64, u64)>) -> f64 {
        let mut device = DeviceQueue::new(model, SIZE);
        let (mut now, mut room) = (0.0, depth);
        loop {
            for (offset, length) in reads.by_ref().take(room) {
                device.submit(QueuedRead { arrival: now, offset, length }, ());
            }
            let Some(served) = device.serve() else { return now };
            assert!(served.due >= now);
            (now, room) = (served.due, 1);
        }
    }

    fn scattered(count: u64) -> impl Iterator<Item = (u64, u64)> {
        (1..=count).map(|n| (n * n * 2_654_435_761 % (SIZE / PAGE) * PAGE, PAGE))
    }

    fn assert_near(value: f64, expected: f64) {
        assert!((value / expected - 1.0).abs() < 0.05, "{value} is not near {expected}");
    }

    #[test]
    fn large_sequential_reads_reach_the_bandwidth() {
        for model in DiskModel::ALL {
            let seconds = elapsed(model, 16, (0..1000).map(|n| (n * MIB, MIB)));
            assert_near(1000.0 * MIB as f64 / seconds, model.bytes_per_second());
        }
    }

    #[test]
    fn a_card_gains_nothing_from_a_queue() {
        assert_near(elapsed(DiskModel::Sd, 32, scattered(1000)), 0.678);
        assert_near(elapsed(DiskModel::Sd, 1, scattered(1000)), 0.678);
    }

    #[test]
    fn a_cloud_volume_overlaps_latency_up_to_its_request_rate() {
        assert_near(elapsed(DiskModel::Cloud, 1, scattered(3000)), 4.0);
        assert_near(elapsed(DiskModel::Cloud, 32, scattered(3000)), 1.0);
    }

    #[test]
    fn a_lazy_volume_serves_sixty_four_at_once() {
        assert_near(elapsed(DiskModel::Lazy, 1, scattered(100)), 3.0);
        assert_near(elapsed(DiskModel::Lazy, 64, scattered(6400)), 3.0);
        assert_near(elapsed(DiskModel::Lazy, 256, scattered(6400)), 3.0);
    }

    #[test]
    fn a_chunked_volume_pays_for_each_chunk_once() {
        let (first, again) = (0.03 + 524_288.0 / 125e6 + 4.0 / 3000.0, 4.0 / 3000.0);
        let pages_of_ten_chunks = (0..1280).map(|n| (n * PAGE, PAGE));
        assert_near(
            elapsed(DiskModel::Chunked, 1, pages_of_ten_chunks),
            10.0 * first + 1270.0 * again,
        );
        let one_page_in_each = (0..1000).map(|n| (n * MIB, PAGE));
        assert_near(elapsed(DiskModel::Chunked, 64, one_page_in_each), 1000.0 * 524_288.0 / 125e6);
    }

    #[test]
    fn a_hard_disk_pays_a_seek_and_half_a_turn_unless_it_can_choose() {
        let one_by_one = elapsed(DiskModel::Hdd, 1, scattered(1000));
        assert_near(one_by_one, 2.5 + 1.0 + 1000.0 * (60.0 / 7200.0) / 2.0);
        assert!(elapsed(DiskModel::Hdd, 32, scattered(1000)) < one_by_one / 2.0);
    }

    #[test]
    fn a_hard_disk_does_not_starve_a_distant_read() {
        let mut device = DeviceQueue::new(DiskModel::Hdd, SIZE);
        device.submit(QueuedRead { arrival: 0.0, offset: SIZE - PAGE, length: PAGE }, true);
        for n in 0..1000 {
            device.submit(QueuedRead { arrival: 0.0, offset: n * MIB, length: MIB }, false);
        }
        let distant = std::iter::from_fn(|| device.serve()).find(|served| served.ticket).unwrap();
        assert!((MAX_WAIT..MAX_WAIT + 0.03).contains(&distant.due), "{}", distant.due);
    }
}
