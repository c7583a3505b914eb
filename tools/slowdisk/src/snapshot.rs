//! The snapshot behind a new cloud volume. Each chunk is fetched when it is first read.

use crate::DiskModel;
use crate::timing::QueuedRead;
use std::collections::{HashMap, VecDeque};

pub const CHUNK: u64 = 512 << 10;

/// Times are seconds on the caller's clock.
#[derive(Default)]
pub struct Snapshot {
    /// When each chunk that has been asked for is in the volume.
    arrivals: HashMap<u64, f64>,
    link_free_at: f64,
    /// When the latest fetches end.
    slots: VecDeque<f64>,
}

impl Snapshot {
    /// Returns when all of the read's chunks are there. Reads must come in their order of arrival.
    pub fn fetch(&mut self, read: &QueuedRead) -> f64 {
        let link = DiskModel::Lazy.parameters();
        let chunks = read.offset / CHUNK..(read.offset + read.length).div_ceil(CHUNK);
        let arrivals = chunks.map(|chunk| {
            *self.arrivals.entry(chunk).or_insert_with(|| {
                let is_full = Some(self.slots.len()) >= link.max_in_flight;
                let slot_free = if is_full { self.slots.pop_front() } else { None };
                let start = self.link_free_at.max(read.arrival).max(slot_free.unwrap_or(0.0));
                self.link_free_at = start + CHUNK as f64 / link.bytes_per_second;
                self.slots.push_back(self.link_free_at + link.latency);
                self.link_free_at + link.latency
            })
        });
        arrivals.fold(read.arrival, f64::max)
    }
}
