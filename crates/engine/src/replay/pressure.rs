//! Tells whether the kernel is reclaiming memory so hard that replay would add to the trouble.
//!
//! That takes two signs together. Reclaim alone is harmless, because a full cache gives up idle
//! pages at no cost. A memory stall alone is misleading. Under Linux 6.12's multi-gen LRU, the
//! second access to a folio flags it as part of the working set, even while it is still being read.
//! Waiting for that folio then counts as a memory stall, and our parallel look-ups cause exactly
//! that on the metadata blocks that they share.

use linux::kernel::memory::Room;
use model::units::Bytes;
use std::time::{Duration, Instant};

/// Stalls are summed over this long, and a pause lasts until this long has passed without any.
const PERIOD: Duration = Duration::from_secs(1);
const MAX_STALL: Duration = Duration::from_millis(100);
const MAX_RESERVE: Bytes = Bytes::mib(64);

/// The kernel's running totals.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub at: Instant,
    pub stalled: Duration,
    pub reclaimed_pages: u64,
}

pub(crate) struct Pressure {
    period_start: Reading,
    is_high: bool,
}

impl Pressure {
    pub fn new(first: Reading) -> Self {
        Self { period_start: first, is_high: false }
    }

    /// Takes in a reading, and says whether replay must pause.
    pub(crate) fn is_high(&mut self, now: Reading, room: Room) -> bool {
        let start = self.period_start;
        let elapsed = now.at - start.at;
        let is_low = room.available < (room.total / 16).min(MAX_RESERVE);
        let is_stalling = now.stalled.saturating_sub(start.stalled) > MAX_STALL.max(elapsed / 10);
        if now.reclaimed_pages > start.reclaimed_pages && (is_low || is_stalling) {
            *self = Self { period_start: now, is_high: true };
        } else if elapsed >= PERIOD {
            // A pause goes on while memory is low, because the next read would set reclaim off
            // again.
            *self = Self { period_start: now, is_high: self.is_high && is_low };
        }
        self.is_high
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each step lasts half a second, and gives its stall in ms, reclaimed pages and available MiB.
    fn pauses<const N: usize>(steps: [(u64, u64, u64); N]) -> [bool; N] {
        let mut now = Reading { at: Instant::now(), stalled: Duration::ZERO, reclaimed_pages: 0 };
        let mut pressure = Pressure::new(now);
        steps.map(|(stalled_ms, reclaimed_pages, available_mib)| {
            now.at += PERIOD / 2;
            now.stalled += Duration::from_millis(stalled_ms);
            now.reclaimed_pages += reclaimed_pages;
            pressure.is_high(
                now,
                Room { total: Bytes::mib(2048), available: Bytes::mib(available_mib) },
            )
        })
    }

    #[test]
    fn neither_a_stall_nor_reclaim_nor_low_memory_is_pressure_by_itself() {
        assert_eq!(pauses([(450, 0, 1100); 4]), [false; 4]);
        assert_eq!(pauses([(10, 50_000, 1100); 4]), [false; 4]);
        assert_eq!(pauses([(0, 0, 30); 4]), [false; 4]);
    }

    #[test]
    fn thrashing_pauses_replay_until_a_whole_period_is_calm() {
        let (thrashing, calm) = ((300, 9000, 500), (0, 0, 500));
        assert_eq!(pauses([calm, calm, thrashing, calm, calm]), [false, false, true, true, false]);
    }

    #[test]
    fn a_pause_for_low_memory_lasts_until_there_is_room() {
        let (low, ample) = ((0, 0, 30), (0, 0, 500));
        assert_eq!(pauses([(0, 1, 30), low, low, low, ample]), [true, true, true, true, false]);
    }
}
