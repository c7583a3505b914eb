//! Decides whether a plan is worth *narrowing*, which means finding its needless pages, and chooses
//! the pages for a trial.
//!
//! A page fault maps the cached neighbours of a page too (fault-around), so the plan has mapped
//! pages that nothing touched. A page is *proven* if we have seen a fault on it, and *doubtful*
//! otherwise. An *exact run* settles all of them by turning fault-around off. Where the kernel
//! forbids that, a *trial* leaves some doubtful pages out of the next replay, to see whether the
//! run misses them.

use model::order::Order;
use model::plan::cost::Model;
use model::plan::pages::PageSet;
use model::plan::path::FilePath;
use model::plan::trace::{Findings, Traces};
use model::plan::{FileKind, Plan, PlannedFile};
use model::units::{FAULT_WINDOW, MAX_PAGES, PageRange, Pages};

/// On a disk with at least this bandwidth, the size of the plan seldom delays a run.
const FAST_BYTES_PER_S: f64 = 300e6;
/// A plan that takes less time than this to transfer is not worth narrowing.
const MIN_TRANSFER_S: f64 = 0.05;
const MIN_TRANSFER_S_IF_FAST: f64 = 1.0;
/// An exact run causes many more minor faults, so it is made only if at least this share of the
/// plan is in doubt.
const MIN_DOUBTFUL_SHARE: f64 = 0.1;
/// Sampling every fault is costly too, so it is done only if at least this share of the plan has no
/// proven page nearby.
const MIN_UNEXPLAINED_SHARE: f64 = 0.02;

/// Where the kernel cannot tell us which cached pages were used, each file is withheld once in this
/// many runs.
const ROTATION: u64 = 12;
/// A trial must be expected to pay for its misses within this many runs.
const PAYBACK_RUNS: f64 = 5.0;
/// The share of replay's time that the trials of one run may be expected to lose.
const MAX_LOSS_SHARE: f64 = 0.15;
/// A file is tried only if that could save this share of replay's time.
const MIN_SAVING_SHARE: f64 = 0.15;
/// If a file passes fewer of its trials than this, it is touched densely, as a library is, and its
/// trials stop.
const MIN_PASS_RATE: f64 = 0.7;
/// The most ranges that are tried in a file that has had no trial yet.
const MAX_FIRST_TRIALS: usize = 32;

/// How much of a plan is not known to be needed.
#[derive(Default)]
pub struct Doubt {
    /// The plan's transfer time divided by `MIN_TRANSFER_S`, or by its variant for a fast disk.
    /// From 1 on, narrowing can save enough to matter.
    weight: f64,
    planned: Pages,
    doubtful: Pages,
    /// The doubtful pages that lie far from any proven one.
    unexplained: Pages,
}

/// Doubtful pages that lie beside a proven one.
struct Candidate {
    pages: PageRange,
    /// What each later replay gains if they are needless.
    saving_s: f64,
    /// What the run loses if they are needed after all.
    miss_s: f64,
}

impl Doubt {
    /// Adds the files on one disk.
    pub fn add<'a>(&mut self, files: impl Iterator<Item = &'a PlannedFile>, model: &Model) {
        let mut read = Pages::ZERO;
        for file in files {
            let pages = file.pages();
            self.planned += pages.count();
            read += pages.bridged(model.max_gap()).count();
            if file.kind == FileKind::Mapped {
                self.doubtful += pages.minus(&file.proven).count();
                self.unexplained += pages.minus(&around(&file.proven)).count();
            }
        }
        let is_fast = model.bytes_per_s >= FAST_BYTES_PER_S;
        let min_s = if is_fast { MIN_TRANSFER_S_IF_FAST } else { MIN_TRANSFER_S };
        self.weight += model.transfer_s(read) / min_s;
    }

    pub fn bytes_cost_time(&self) -> bool {
        self.weight >= 1.0
    }

    pub fn is_worth_an_exact_run(&self) -> bool {
        self.doubtful > self.planned.mul_f64(MIN_DOUBTFUL_SHARE)
    }

    /// Returns true if many planned pages are far from any proven one. They were mapped by a minor
    /// fault, which we see only if we sample all faults and not just those that read the disk.
    pub fn lacks_proof(&self) -> bool {
        self.unexplained > self.planned.mul_f64(MIN_UNEXPLAINED_SHARE)
    }
}

/// Withholds doubtful pages from the next replay, so that it shows whether they are needed.
///
/// A file is tried in a few places first, and in all of them only once those have gone well.
/// `disk_of` gives a file's disk, and how much the kernel reads around a fault in it.
pub fn add_trials(
    plan: &mut Plan,
    traces: &Traces,
    disk_of: impl Fn(&FilePath) -> Option<(Model, Pages)>,
) {
    let disks: Vec<_> = plan.files.iter().map(|file| disk_of(&file.path)).collect();
    let mut replay_s = 0.0;
    for (file, disk) in plan.files.iter().zip(&disks) {
        replay_s += disk.map_or(0.0, |(model, _)| model.transfer_s(file.pages().count()));
    }
    if replay_s < MIN_TRANSFER_S {
        return;
    }
    let mut budget_s = MAX_LOSS_SHARE * replay_s;
    for (file, disk) in plan.files.iter_mut().zip(disks) {
        let (Some((model, readaround)), Some(findings)) = (disk, traces.findings.get(&file.path))
        else {
            continue;
        };
        let candidates = candidates(file, &model, readaround);
        if candidates.iter().map(|one| one.saving_s).sum::<f64>() >= MIN_SAVING_SHARE * replay_s {
            file.withheld = choose(&candidates, findings, &mut budget_s);
        }
    }
}

/// Where the use probe does not work, every page in memory seems used. So each run withholds a
/// different share of the files, and sees which of their pages the workload reads by itself.
pub fn add_rotation(plan: &mut Plan, run_number: u64) {
    for file in &mut plan.files {
        let turn = u64::from(blake3::hash(file.path.as_bytes()).as_bytes()[0]);
        if turn % ROTATION == run_number % ROTATION {
            file.withheld = file.pages();
        }
    }
}

fn candidates(file: &PlannedFile, model: &Model, readaround: Pages) -> Vec<Candidate> {
    let mut candidates = Vec::new();
    let planned = file.pages();
    let loaded = planned.bridged(model.max_gap());
    let size = file.placement.as_ref().map_or(MAX_PAGES, |at| at.stamp.size.pages_ceil());
    for read in loaded.ranges() {
        for pages in file.proven.gaps(read) {
            // Only short gaps are tried. A longer one has pages that no known fault can have
            // mapped, so an unseen fault touched one of them, and the trial would fail.
            let (max_len, saved) = match (pages.start == read.start, pages.end == read.end) {
                (true, true) => continue,
                // Leaving out pages in the middle of a read costs a second request.
                (false, false) => (FAULT_WINDOW * 2, pages.len() - model.max_gap()),
                _ => (FAULT_WINDOW, pages.len()),
            };
            if saved > Pages::ZERO && pages.len() < max_len {
                // The kernel centres its window on the fault, and reads what is not in memory.
                let window = PageRange::with_len(pages.start - readaround / 2, readaround);
                let absent = loaded.gaps(window.intersection(PageRange::up_to(size)));
                let missed = absent.map(PageRange::len).sum::<Pages>() + pages.len();
                let miss_s = model.latency_s + model.demand_s(missed);
                candidates.push(Candidate { pages, saving_s: model.transfer_s(saved), miss_s });
            }
        }
    }
    candidates
}

fn choose(candidates: &[Candidate], findings: &Findings, budget_s: &mut f64) -> PageSet {
    let (passed, failed) = (f64::from(findings.trials_passed), f64::from(findings.trials_failed));
    // With few results the pass rate is uncertain. The optimistic estimate gives a new file a
    // chance, and the pessimistic one limits the risk.
    let hoped_rate = (passed + 3.0) / (passed + failed + 4.0);
    let feared_rate = passed / (passed + failed + 1.0);
    if hoped_rate < MIN_PASS_RATE {
        return PageSet::default();
    }
    let count = if passed + failed == 0.0 { MAX_FIRST_TRIALS } else { usize::MAX };
    let mut worthwhile: Vec<_> = candidates.iter().collect();
    worthwhile
        .retain(|one| hoped_rate * one.saving_s * PAYBACK_RUNS > (1.0 - hoped_rate) * one.miss_s);
    // The candidates are shuffled, so that a few results are a fair sample of the whole file.
    worthwhile.order_by_key(|one| one.pages.start.0.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    worthwhile.truncate(count);
    worthwhile.retain(|one| {
        let loss_s = (1.0 - feared_rate) * one.miss_s - feared_rate * one.saving_s;
        let fits = loss_s <= *budget_s;
        if fits {
            *budget_s -= loss_s;
        }
        fits
    });
    worthwhile.into_iter().map(|one| one.pages).collect()
}

/// All pages that a fault on one of `pages` can map.
pub(super) fn around(pages: &PageSet) -> PageSet {
    let reach = FAULT_WINDOW - Pages::ONE;
    let widened =
        pages.ranges().map(|range| PageRange::new(range.start - reach, range.end + reach));
    widened.map(|range| range.intersection(PageRange::up_to(MAX_PAGES))).collect()
}
