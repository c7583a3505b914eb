//! What a sweep over memory and readahead sizes recommends.

use super::{CacheConfig, CacheCounts};

/// Less memory wins unless more is faster by this share.
const MEMORY_TOLERANCE: f64 = 0.05;
/// Less readahead wins unless more is faster by this share.
const READAHEAD_TOLERANCE: f64 = 0.02;

/// The index of the run to recommend. It has the least memory that is nearly as fast as the best
/// run, and the least readahead that is nearly as fast as the best run with that memory.
pub fn recommend(configs: &[CacheConfig], counts: &[CacheCounts]) -> Option<usize> {
    let mut runs: Vec<usize> = (0..configs.len()).collect();
    let capacity =
        nearly_fastest(&runs, counts, MEMORY_TOLERANCE).map(|run| configs[run].capacity).min()?;
    runs.retain(|&run| configs[run].capacity == capacity);
    nearly_fastest(&runs, counts, READAHEAD_TOLERANCE)
        .min_by_key(|&run| configs[run].tuning.max_pages)
}

fn nearly_fastest(
    runs: &[usize],
    counts: &[CacheCounts],
    tolerance: f64,
) -> impl Iterator<Item = usize> {
    let seconds = |run: usize| counts[run].estimated_seconds;
    let fastest = runs.iter().copied().map(seconds).fold(f64::INFINITY, f64::min);
    runs.iter().copied().filter(move |&run| seconds(run) <= fastest * (1.0 + tolerance))
}
