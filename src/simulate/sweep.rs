//! What a sweep over memory and readahead sizes recommends.

use super::{Counts, Trial};

/// Less memory wins unless more is faster by this share.
const MEMORY_TOLERANCE: f64 = 0.05;
const READAHEAD_TOLERANCE: f64 = 0.02;

/// The index of the least memory that is nearly as fast as the best, with its least such readahead.
pub fn recommend(trials: &[Trial], counts: &[Counts]) -> Option<usize> {
    let near_best = |among: Vec<usize>, tolerance: f64| {
        let seconds = |&at: &usize| counts[at].estimated_seconds;
        let best = among.iter().map(seconds).fold(f64::INFINITY, f64::min);
        among.into_iter().filter(move |at| seconds(at) <= best * (1.0 + tolerance))
    };
    let all = || 0..trials.len();
    let memory =
        near_best(all().collect(), MEMORY_TOLERANCE).map(|at| trials[at].cache_pages).min()?;
    let with_memory = all().filter(|&at| trials[at].cache_pages == memory).collect();
    near_best(with_memory, READAHEAD_TOLERANCE).min_by_key(|&at| trials[at].tuning.most_pages)
}
