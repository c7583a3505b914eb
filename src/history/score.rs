//! Sets what was loaded against what was used.

use crate::history::{Tally, Tick, Timing};
use crate::plan::pages::{PAGE_BYTES, PageSet, Pages, length};
use serde::{Deserialize, Serialize};

/// A stretch this long with nothing read is a prompt or a wait, not the boot's own work.
const IDLE_MS: u32 = 2000;
/// The boot is over once it has used this share of its files and of its bytes.
/// Timers go on opening a few files long after anyone is waiting.
const DONE_SHARE: f64 = 0.98;

/// Something that happened to pages: their arrival, or their first use.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub pages: Pages,
    /// Index into the tallies.
    pub phase: u8,
    /// By the clock on the wall, from the start of the boot.
    pub ms: u32,
}

/// Adds one file to the phases' tallies, and returns its own. `uses` must be ascending.
///
/// Loaded pages count for the phase that they were loaded for, misses for the one that missed.
pub fn score_file(loads: &[Event], uses: &[Event], phases: &mut [Tally]) -> Tally {
    let mut total = Tally::default();
    let mut count = |phase: u8, tally: Tally| {
        phases[usize::from(phase)] += tally;
        total += tally;
    };
    for load in loads {
        let first = uses.partition_point(|used| used.pages.end <= load.pages.start);
        let mut tally = Tally::default();
        for used in uses[first..].iter().take_while(|used| used.pages.start < load.pages.end) {
            let shared = used.pages.start.max(load.pages.start)..used.pages.end.min(load.pages.end);
            tally.hit += length(&shared) * PAGE_BYTES;
            tally.late += if used.ms < load.ms { length(&shared) * PAGE_BYTES } else { 0 };
        }
        tally.wasted = length(&load.pages) * PAGE_BYTES - tally.hit;
        count(load.phase, tally);
    }
    let loaded: PageSet = loads.iter().map(|load| load.pages.clone()).collect();
    for used in uses {
        let missed = loaded.gaps(used.pages.clone()).map(|gap| length(&gap) * PAGE_BYTES).sum();
        count(used.phase, Tally { missed, ..Tally::default() });
    }
    total
}

/// The running totals at `ms`, between two ticks in proportion.
pub fn tick_at(ticks: &[Tick], ms: u32) -> Tick {
    let next = ticks.partition_point(|tick| tick.ms < ms);
    let before = next.checked_sub(1).map_or_else(Tick::default, |at| ticks[at]);
    let Some(after) = ticks.get(next) else { return Tick { ms, ..before } };
    let share = f64::from(ms - before.ms) / f64::from((after.ms - before.ms).max(1));
    let between = |from: u32, to: u32| from + (f64::from(to.saturating_sub(from)) * share) as u32;
    Tick {
        ms,
        stalled_ms: between(before.stalled_ms, after.stalled_ms),
        pressure_ms: after.pressure_ms.map(|to| between(before.pressure_ms.unwrap_or(0), to)),
        disk_busy_ms: between(before.disk_busy_ms, after.disk_busy_ms),
        read_bytes: before.read_bytes,
    }
}

/// How long the boot took, from when it opened each file and first used each run of pages.
///
/// The end of the recording says nothing: it comes a fixed time after the boot.
pub fn timing(
    opens_ms: &[u32],
    uses: &[(u32, u64)],
    ticks: &[Tick],
    end_ms: Option<u32>,
) -> Timing {
    let opens: Vec<_> = opens_ms.iter().map(|&ms| (ms, 1)).collect();
    let total_ms = end_ms.unwrap_or_else(|| nearly_done(&opens).max(nearly_done(uses)));
    let mut moments: Vec<u32> = opens.iter().chain(uses).map(|(ms, _)| *ms).collect();
    moments.retain(|&ms| ms < total_ms);
    moments.extend([0, total_ms]);
    moments.sort_unstable();
    let idle = moments.windows(2).map(|pair| {
        let stalled = tick_at(ticks, pair[1]).stalled_ms - tick_at(ticks, pair[0]).stalled_ms;
        (pair[1] - pair[0]).saturating_sub(stalled)
    });
    let idle_ms = idle.filter(|&ms| ms >= IDLE_MS).sum();
    let Tick { stalled_ms, pressure_ms, disk_busy_ms, .. } = tick_at(ticks, total_ms);
    Timing { total_ms, idle_ms, stalled_ms, pressure_ms, disk_busy_ms }
}

fn nearly_done(weighted: &[(u32, u64)]) -> u32 {
    let mut weighted = weighted.to_vec();
    weighted.sort_unstable();
    let goal = weighted.iter().map(|(_, weight)| *weight as f64).sum::<f64>() * DONE_SHARE;
    let mut sum = 0.0;
    let reached = weighted.iter().find(|(_, weight)| {
        sum += *weight as f64;
        sum >= goal
    });
    reached.map_or(0, |(ms, _)| *ms)
}
