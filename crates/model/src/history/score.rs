//! Compares what was loaded with what was used, and works out how long a boot took.

use super::{Tally, Tick, Timing};
use crate::order::Order;
use crate::plan::pages::PageSet;
use crate::plan::span::{Moment, Span, overlapping};
use crate::units::{Millis, Pages};

/// A stretch this long with nothing read is a prompt or a wait, not the boot's own work.
const MIN_IDLE: Millis = Millis(2000);
/// The boot is over once it has used this share of its files and of its bytes.
/// Timers go on opening a few files long after anyone is waiting.
const DONE_SHARE: f64 = 0.98;

/// Adds one file to the phases' tallies, and returns its own. `uses` must be ascending, and all
/// times are wall time from the start of the boot.
///
/// Loaded pages count for the phase that they were loaded for, misses for the one that missed.
pub fn score_file(loads: &[Span<Moment>], uses: &[Span<Moment>], phases: &mut [Tally]) -> Tally {
    let mut total = Tally::default();
    let mut count = |phase: u8, tally: Tally| {
        phases[usize::from(phase)] += tally;
        total += tally;
    };
    for load in loads {
        let mut tally = Tally::default();
        for used in overlapping(uses, load.pages) {
            let hit = used.pages.intersection(load.pages).bytes();
            tally.hit += hit;
            if used.time.ms < load.time.ms {
                tally.late += hit;
            }
        }
        tally.wasted = load.pages.bytes() - tally.hit;
        count(load.time.phase, tally);
    }
    let loaded: PageSet = loads.iter().collect();
    for used in uses {
        let missed = loaded.gaps(used.pages).map(|gap| gap.bytes()).sum();
        count(used.time.phase, Tally { missed, ..Tally::default() });
    }
    total
}

/// The running totals at `ms`, interpolated between two ticks.
pub fn tick_at(ticks: &[Tick], ms: Millis) -> Tick {
    let next = ticks.partition_point(|tick| tick.ms < ms);
    let before = ticks[..next].last().copied().unwrap_or_default();
    let Some(after) = ticks.get(next) else { return Tick { ms, ..before } };
    let share = (ms - before.ms).as_f64() / (after.ms - before.ms).as_f64().max(1.0);
    let between = |from: Millis, to: Millis| from + (to - from).mul_f64(share);
    Tick {
        ms,
        stalled_ms: between(before.stalled_ms, after.stalled_ms),
        pressure_ms: after
            .pressure_ms
            .map(|to| between(before.pressure_ms.unwrap_or_default(), to)),
        disk_busy_ms: between(before.disk_busy_ms, after.disk_busy_ms),
        read_bytes: before.read_bytes,
    }
}

/// How long the boot took, from when it opened each file and first used each range of pages.
///
/// The end of the recording says nothing: it comes a fixed time after the boot.
pub fn timing(
    opens: &[Millis],
    uses: &[(Millis, Pages)],
    ticks: &[Tick],
    booted: Option<Millis>,
) -> Timing {
    let opens: Vec<_> = opens.iter().map(|&ms| (ms, 1.0)).collect();
    let uses: Vec<_> = uses.iter().map(|&(ms, pages)| (ms, pages.as_f64())).collect();
    let total_ms = booted.unwrap_or_else(|| nearly_done(&opens).max(nearly_done(&uses)));
    let mut activity: Vec<Millis> = opens.iter().chain(&uses).map(|(ms, _)| *ms).collect();
    activity.retain(|&ms| ms < total_ms);
    activity.extend([Millis::ZERO, total_ms]);
    activity.sort_unstable();
    let pauses = activity.windows(2).map(|pair| pause_between(pair[0], pair[1], ticks));
    let idle_ms = pauses.filter(|&pause| pause >= MIN_IDLE).sum();
    let Tick { stalled_ms, pressure_ms, disk_busy_ms, .. } = tick_at(ticks, total_ms);
    Timing { total_ms, idle_ms, stalled_ms, pressure_ms, disk_busy_ms }
}

/// Returns the start of the first idle stretch after `earliest`. Later activity does not belong to
/// the boot.
pub fn first_rest(
    activity: impl Iterator<Item = Millis>,
    ticks: &[Tick],
    earliest: Millis,
) -> Millis {
    let mut later: Vec<Millis> = activity.filter(|&ms| ms > earliest).collect();
    later.sort_unstable();
    let mut last = earliest;
    for next in later {
        if pause_between(last, next, ticks) >= MIN_IDLE {
            break;
        }
        last = next;
    }
    last
}

/// The time between two events, less the time that was spent waiting for the disk.
fn pause_between(from: Millis, to: Millis, ticks: &[Tick]) -> Millis {
    to - from - (tick_at(ticks, to).stalled_ms - tick_at(ticks, from).stalled_ms)
}

/// The time by which the events add up to `DONE_SHARE` of their total weight.
fn nearly_done(weighted: &[(Millis, f64)]) -> Millis {
    let mut weighted = weighted.to_vec();
    weighted.order_by_key(|(ms, _)| *ms);
    let goal = weighted.iter().map(|(_, weight)| weight).sum::<f64>() * DONE_SHARE;
    let mut sum = 0.0;
    for (ms, weight) in weighted {
        sum += weight;
        if sum >= goal {
            return ms;
        }
    }
    Millis::ZERO
}

#[cfg(test)]
mod tests;
