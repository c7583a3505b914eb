//! Chooses pages to leave out of one replay, to learn whether the boot needs them.
//!
//! A fault maps every cached page near it, so a mapped file shows more use than it had. The only
//! way to tell is not to load a page and to see whether it comes back.

use super::Plan;
use super::cost::{Class, Model};
use super::pages::{PageSet, length, pieces};
use super::trace::FileKind;

/// The kernel's readahead during a trial, in pages.
pub const TRIAL_READAHEAD_PAGES: u64 = 1;
/// The share of doubtful pages that turn out to be needed.
const NEEDED_SHARE: f64 = 0.55;
/// The longest runs, up to this share of the mapped pages, are tables that the loader reads whole.
const DENSE_SHARE: f64 = 0.27;
/// A trial must promise to save this share of the replay's time.
const MIN_SAVING: f64 = 0.06;
/// Without the use probe, each file is left out once in this many boots.
const ROTATION: u64 = 12;

/// The extra time that a boot takes for each page left out.
pub fn trial_cost_s(model: &Model) -> f64 {
    NEEDED_SHARE * model.latency_s - model.transfer_s(1)
}

/// For each file of one disk, the pages to leave out so as to lose about `allowance_s`.
///
/// None where bytes are not what the boot waits for, or where a miss is too dear.
pub fn trial(
    plan: &Plan,
    wanted: &[(usize, &PageSet)],
    model: &Model,
    allowance_s: f64,
) -> Option<Vec<(usize, PageSet)>> {
    let total_s: f64 =
        wanted.iter().flat_map(|(_, set)| set.runs()).map(|r| model.read_s(None, length(&r))).sum();
    let boot_s = plan.phase_starts().last().map_or(0.0, |&ms| ms as f64 / 1e3);
    let cheap_misses = model.class == Class::Flash && model.latency_s < 8.0 * model.transfer_s(1);
    if !cheap_misses || total_s < boot_s.max(1.0) {
        return None;
    }
    let mapped = wanted.iter().filter(|(at, _)| plan.files[*at].kind == FileKind::Mapped);
    let (mut doubtful, mut shed_pages, mut mapped_pages) = (Vec::new(), 0, 0);
    for &(index, pages) in mapped {
        let file = &plan.files[index];
        shed_pages += file.withheld.count();
        mapped_pages += file.withheld.count() + pages.count();
        for run in pages.minus(&file.proven).runs() {
            if length(&run) > 2 * model.bridge_pages() {
                doubtful.extend(pieces(run.clone(), 256).map(|part| (length(&run), index, part)));
            }
        }
    }
    // Short runs go first: an isolated window was often mapped for the sake of one page.
    doubtful.sort_by_key(|(run_length, ..)| *run_length);
    let mut dense_pages = (mapped_pages as f64 * DENSE_SHARE) as u64;
    while let Some((.., pages)) = doubtful.pop_if(|_| dense_pages > 0) {
        dense_pages = dense_pages.saturating_sub(length(&pages));
    }
    let doubtful_pages = doubtful.iter().map(|(.., pages)| length(pages)).sum();
    if model.transfer_s(doubtful_pages) * (1.0 - NEEDED_SHARE) < MIN_SAVING * total_s {
        return None;
    }
    // The allowance dates from a boot that still loaded what earlier trials have shed.
    let allowance_s = allowance_s + model.transfer_s(shed_pages) / 3.0;
    let mut room = (allowance_s / trial_cost_s(model).max(1e-6)) as u64;
    doubtful
        .retain(|(.., pages)| room.checked_sub(length(pages)).map(|left| room = left).is_some());
    doubtful.sort_by_key(|(_, index, _)| *index);
    let by_file = doubtful.chunk_by(|a, b| a.1 == b.1);
    let chosen = by_file.map(|runs| (runs[0].1, runs.iter().map(|run| run.2.clone()).collect()));
    Some(chosen.collect::<Vec<_>>()).filter(|chosen| !chosen.is_empty())
}

/// Whether it is this file's turn to be left out whole, where only residency can be seen.
pub fn sits_out(path: &[u8], boot: u64) -> bool {
    u64::from(blake3::hash(path).as_bytes()[0]) % ROTATION == boot % ROTATION
}
