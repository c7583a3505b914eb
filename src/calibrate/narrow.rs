//! Chooses the pages to leave out of one replay.

use crate::plan::cost::{Class, Model};
use crate::plan::pages::PageSet;
use crate::plan::path::FilePath;
use crate::plan::{FileKind, Plan};
use crate::units::{PageRange, Pages};

/// The share of doubtful pages that turn out to be needed.
const NEEDED_SHARE: f64 = 0.55;
/// The longest ranges, up to this share of the mapped pages, are tables that the loader reads whole.
const DENSE_SHARE: f64 = 0.27;
/// A trial must promise to save this share of the replay's time.
const MIN_SAVING: f64 = 0.06;
/// Long ranges are cut into parts of this size, so that a part can fit the budget.
const MAX_CANDIDATE: Pages = Pages(256);
/// Without the use probe, each file is left out once in this many boots.
const ROTATION: u64 = 12;

/// Pages of a mapped file that may only have lain beside a needed one.
struct Candidate {
    file: usize,
    pages: PageRange,
    /// Of the range that they were cut from.
    range_len: Pages,
}

/// The extra time that a boot takes for each page left out.
pub fn trial_cost_s(model: &Model) -> f64 {
    NEEDED_SHARE * model.latency_s - model.transfer_s(Pages::ONE)
}

/// Of the `wanted` pages of files on one disk, those to leave out so as to lose about `budget_s`.
///
/// None where bytes are not what the boot waits for, or where a miss is too dear.
pub fn trial(
    plan: &Plan,
    wanted: &[(usize, &PageSet)],
    model: &Model,
    budget_s: f64,
) -> Option<Vec<(usize, PageSet)>> {
    let ranges = wanted.iter().flat_map(|(_, pages)| pages.ranges());
    let replay_s: f64 = ranges.map(|range| model.read_s(None, range.len())).sum();
    let last_phase_s = plan.phase_starts().0.last().map_or(0.0, |start| start.as_secs_f64());
    let are_misses_cheap =
        model.class == Class::Flash && model.latency_s < 8.0 * model.transfer_s(Pages::ONE);
    if !are_misses_cheap || replay_s < last_phase_s.max(1.0) {
        return None;
    }
    let mut mapped = wanted.to_vec();
    mapped.retain(|(index, _)| plan.files[*index].kind == FileKind::Mapped);
    let shed: Pages = mapped.iter().map(|(index, _)| plan.files[*index].withheld.count()).sum();
    let candidates = candidates(plan, &mapped, shed, model);
    let doubtful = candidates.iter().map(|candidate| candidate.pages.len()).sum();
    if model.transfer_s(doubtful) * (1.0 - NEEDED_SHARE) < MIN_SAVING * replay_s {
        return None;
    }
    // The budget dates from a boot that still loaded what earlier trials have shed.
    let budget_s = budget_s + model.transfer_s(shed) / 3.0;
    let mut room = Pages::from_f64(budget_s / trial_cost_s(model).max(1e-6));
    let mut chosen = Vec::new();
    for candidate in candidates {
        if candidate.pages.len() <= room {
            room -= candidate.pages.len();
            chosen.push(candidate);
        }
    }
    if chosen.is_empty() {
        return None;
    }
    chosen.sort_by_key(|candidate| candidate.file);
    let by_file = chosen.chunk_by(|a, b| a.file == b.file);
    Some(by_file.map(|all| (all[0].file, all.iter().map(|one| one.pages).collect())).collect())
}

/// The most doubtful first: a short range was often mapped for the sake of one page.
fn candidates(
    plan: &Plan,
    mapped: &[(usize, &PageSet)],
    shed: Pages,
    model: &Model,
) -> Vec<Candidate> {
    let mut candidates = Vec::new();
    for &(file, pages) in mapped {
        // Replay would read across whatever gaps a shorter range turned out to have.
        let is_long = |range: &PageRange| range.len() > model.max_gap() * 2;
        for range in pages.minus(&plan.files[file].proven).ranges().filter(is_long) {
            let parts = range.chunks(MAX_CANDIDATE);
            candidates.extend(parts.map(|pages| Candidate { file, pages, range_len: range.len() }));
        }
    }
    candidates.sort_by_key(|candidate| candidate.range_len);
    let total = shed + mapped.iter().map(|(_, pages)| pages.count()).sum();
    let mut dense = total.mul_f64(DENSE_SHARE);
    while dense > Pages::ZERO
        && let Some(longest) = candidates.pop()
    {
        dense -= longest.pages.len();
    }
    candidates
}

/// Whether this turn of the rotation leaves the whole file out.
pub(crate) fn is_left_out_in(turn: u64, path: &FilePath) -> bool {
    u64::from(blake3::hash(path.as_bytes()).as_bytes()[0]) % ROTATION == turn % ROTATION
}
