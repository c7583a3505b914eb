//! Tells the pages that a run needed from those that were only mapped beside them.

use super::fault_records::FaultedPages;
use super::narrow::around;
use crate::record::file::RecordedFile;
use crate::replay::stats::{FileStats, ReplayStats};
use linux::mounts::volume::Volumes;
use model::history::Needs;
use model::order::Order;
use model::plan::pages::PageSet;
use model::plan::path::FilePath;
use model::plan::span::{Access, FileRole};
use model::plan::trace::{Findings, Traces};
use model::plan::{FileKind, Plan};
use model::units::{Bytes, FAULT_WINDOW, PageRange};
use std::collections::BTreeMap;

/// What a run has learned about which mapped pages were really touched.
#[derive(Default)]
pub(crate) struct Evidence {
    /// Fault-around was off, so every mapped page was touched.
    pub is_exact: bool,
    /// None if faults were not sampled.
    pub faults: Option<FaultedPages>,
    /// The run ended early, so it proves nothing. The pages that it would have touched later seem
    /// needless, and its trials seem to have passed.
    pub is_cut_short: bool,
}

/// What one run has shown about one file.
#[derive(Default)]
pub struct Observation {
    pub size: Bytes,
    /// Every page that appears to have been used.
    pub used: PageSet,
    /// The pages of `used` that were certainly touched. None if the run gathered no evidence about
    /// this file.
    pub touched: Option<PageSet>,
    /// The pages that replay withheld for a trial.
    pub on_trial: PageSet,
    /// True if the run had a replay. Without one, the kernel read around each fault, so most of
    /// `used` means little.
    pub was_replayed: bool,
}

impl Evidence {
    fn touched(&self, file: &RecordedFile, was_mapped: bool, volumes: &Volumes) -> Option<PageSet> {
        if self.is_cut_short {
            None
        } else if self.is_exact {
            (was_mapped || file.kind == FileKind::Mapped).then(|| file.used())
        } else {
            Some(self.faults_in(file, volumes)?.intersection(&file.used()))
        }
    }

    fn faults_in(&self, file: &RecordedFile, volumes: &Volumes) -> Option<&PageSet> {
        // On btrfs a file's own device number is not its superblock's.
        self.faults.as_ref()?.get(&(volumes.holding(&file.path)?.number, file.stamp.inode))
    }

    /// Adds the pages that were faulted on and have no mark to show for it.
    fn add_faulted(&self, file: &mut RecordedFile, loaded: &PageSet, volumes: &Volumes) {
        let Some(faults) = self.faults_in(file, volumes) else { return };
        let mut unseen = faults.intersection(&file.unmarked);
        if file.role == FileRole::Plain && unseen.count() > FAULT_WINDOW.max(faults.count() / 4) {
            file.role = FileRole::Unmarked;
        }
        if file.role != FileRole::Unmarked {
            return;
        }
        if !self.is_exact {
            // A fault maps the neighbours that replay has loaded, and those then cause none.
            unseen = unseen.union(&around(faults).intersection(loaded));
        }
        file.add_uses(&unseen, file.opened, Access::Mapped);
        file.uses.order_by_key(|used| used.pages.start);
    }
}

/// Removes from each mapped file's uses the pages that were only in memory because replay read
/// across a gap. Returns what the run needed, and an observation of each file to pass to `note`.
pub(crate) fn review(
    files: &mut [RecordedFile],
    stats: &ReplayStats,
    evidence: &Evidence,
    volumes: &Volumes,
) -> (Needs, Vec<(FilePath, Observation)>) {
    let is_cut_short = evidence.is_cut_short;
    let is_exact = evidence.is_exact && !is_cut_short;
    let bridged = stats.listed().map(|(_, file)| file.bridged.bytes()).sum();
    let mut needs = Needs { is_exact, bridged, ..Needs::default() };
    let (mut observations, not_replayed) = (Vec::new(), FileStats::default());
    for file in files.iter_mut().filter(|file| file.is_listed()) {
        let replayed = stats.files.get(&file.path).unwrap_or(&not_replayed);
        evidence.add_faulted(file, &replayed.loaded(), volumes);
        let touched = evidence.touched(file, replayed.is_mapped, volumes);
        // The sampler can miss a mapping that lasts only briefly, but a fault proves that there was
        // one.
        if touched.is_some() {
            file.kind = FileKind::Mapped;
        }
        if file.kind == FileKind::Mapped {
            let certain = replayed.proven.union(touched.as_ref().unwrap_or(&PageSet::default()));
            let beside = file.used().intersection(&replayed.bridged).minus(&certain);
            file.remove_uses(&beside);
            needs.beside += beside.bytes();
            needs.needed += file.used().intersection(&certain).bytes();
            needs.unsure += file.used().minus(&certain).bytes();
        } else {
            needs.needed += file.used().bytes();
        }
        let observation = Observation {
            // A written file changes its size without being replaced, so its size is not recorded.
            size: if file.role == FileRole::Written { Bytes::ZERO } else { file.stamp.size },
            used: file.used(),
            touched,
            on_trial: if is_cut_short { PageSet::default() } else { replayed.withheld.clone() },
            was_replayed: !stats.phases.is_empty(),
        };
        observations.push((file.path.clone(), observation));
    }
    (needs, observations)
}

/// Adds what one run has shown to the findings on a file.
pub fn note(traces: &mut Traces, path: &FilePath, seen: &Observation) {
    if seen.touched.is_none() && seen.on_trial.is_empty() && !traces.findings.contains_key(path) {
        return;
    }
    let findings = traces.findings.entry(path.clone()).or_default();
    // Another size means that the file has been replaced. An imported plan gives no sizes.
    if findings.size != seen.size && findings.size != Bytes::ZERO {
        *findings = Findings::default();
    }
    findings.size = seen.size;
    let mut needless = findings.needless.union(&seen.on_trial);
    if let Some(touched) = &seen.touched {
        findings.proven = findings.proven.union(touched);
        // An unused page near a used one may have entered an earlier trace through fault-around, so
        // it is marked as needless. Any other unused page leaves the plan when the old traces do.
        needless = needless.union(&around(&seen.used).minus(&seen.used));
        for pages in seen.on_trial.ranges() {
            let has_passed = seen.used.within(pages).next().is_none();
            let count =
                if has_passed { &mut findings.trials_passed } else { &mut findings.trials_failed };
            *count = count.saturating_add(1);
        }
    }
    if seen.was_replayed {
        needless = needless.minus(&seen.used);
    }
    findings.needless = needless.minus(&findings.proven);
}

/// Keeps the files that are not in any trace yet out of the plan, until a second run uses them too.
pub(crate) fn hold_back_new<'a>(
    traces: &mut Traces,
    files: impl Iterator<Item = &'a RecordedFile>,
) {
    let mut new: BTreeMap<_, _> = files.map(|file| (&file.path, file)).collect();
    for file in traces.iter().flat_map(|trace| &trace.files) {
        new.remove(&file.path);
    }
    for (path, file) in new {
        let findings = Findings { needless: file.used(), ..Findings::default() };
        traces.findings.insert(path.clone(), findings);
    }
}

/// Forgets the findings about pages that are no longer in or near any trace.
pub fn forget_untraced(traces: &mut Traces) {
    let mut traced: BTreeMap<FilePath, Vec<PageRange>> = BTreeMap::new();
    for file in traces.iter().flat_map(|trace| &trace.files) {
        if traces.findings.contains_key(&file.path) {
            traced.entry(file.path.clone()).or_default().extend(file.uses.iter().map(|u| u.pages));
        }
    }
    for (path, findings) in &mut traces.findings {
        let traced: PageSet = traced.remove(path).unwrap_or_default().into_iter().collect();
        findings.needless = findings.needless.intersection(&around(&traced));
        findings.proven = findings.proven.intersection(&traced);
    }
}

/// Takes what has been found needless out of a newly merged plan, and marks what is proven.
pub fn apply(traces: &Traces, plan: &mut Plan) {
    for file in &mut plan.files {
        if let Some(findings) = traces.findings.get(&file.path) {
            file.keep_only(&file.pages().minus(&findings.needless));
            file.proven = findings.proven.intersection(&file.pages());
        }
    }
}
