//! Merges the kept traces into a plan.
//!
//! The plan is the union of the traces, so a page stays planned until three boots in a row have not
//! used it. But what does not recur is planned only on credit. Kinds of file that have not come back
//! before get none (see `turnover`). And no boot gets more than `MAX_CREDIT`: one that has read more
//! than that by itself ran a scan, such as a backup, and what only it read is left out.

use super::opener::Opener;
use super::pages::PageSet;
use super::path::FilePath;
use super::span::{self, Access, FileRole, Moment, PlannedSpan, Recurrence, Use};
use super::trace::Traces;
use super::{FileKind, MetadataBlocks, Plan, PlannedFile};
use crate::order::Order;
use crate::units::{Bytes, PageRange, Pages};
use std::collections::{BTreeMap, HashMap};

/// A boot may add this much to the plan by itself, or as much as the boots have in common if that is
/// more. Nothing but its size tells a first backup from a new program.
const MAX_CREDIT: Pages = Bytes::mib(256).pages_floor();
const MIN_METADATA_SCAN: Pages = Bytes::mib(8).pages_floor();

/// One file, as all traces saw it.
struct MergedFile<'a> {
    kind: FileKind,
    opener: Opener,
    role: FileRole,
    opened: Moment,
    /// Every use of the file, with the boot and the phase in which it happened.
    uses: Vec<(u64, u8, &'a Use)>,
    /// The boot that opened it, if only one did.
    only_boot: Option<u64>,
    /// The latest boot that opened it, and whether that used all of it.
    latest: (u64, bool),
}

/// A run of pages that each trace has either used as a whole or not at all.
#[derive(Clone)]
struct Segment {
    span: PlannedSpan,
    last_boot: u64,
    is_mapped: bool,
}

/// Returns the plan, still without disk addresses. Each page goes to the earliest phase that used
/// it.
pub fn merge(traces: &Traces) -> Plan {
    let (mut by_path, doubted) = (group_by_path(traces), traces.doubted_files());
    by_path.retain(|(path, _)| doubted.binary_search(path).is_err());
    let segments: Vec<_> = by_path.iter_mut().map(|(_, file)| file.segments()).collect();
    let scans = boots_with_a_scan(&segments);
    let mut files = Vec::new();
    for ((path, file), mut segments) in by_path.into_iter().zip(segments) {
        // A scan's files are dropped altogether. Even with no pages, each would cost a look-up and
        // make the plan larger.
        let is_mapped = file.uses.iter().any(|(.., used)| used.info == Access::Mapped);
        if !is_mapped && file.only_boot.is_some_and(|boot| scans.contains(&boot)) {
            continue;
        }
        let count = segments.len();
        segments.retain(|part| !(part.is_one_off() && scans.contains(&part.last_boot)));
        files.push(PlannedFile {
            opener: file.opener,
            role: file.role,
            is_whole: file.latest.1 && segments.len() == count,
            spans: coalesce(segments),
            ..PlannedFile::new(path.clone(), file.kind, file.opened)
        });
    }
    Plan {
        phases: traces.phases.iter().map(|phase| phase.name.clone()).collect(),
        files,
        metadata: merge_metadata(&traces.metadata),
        began_ns: traces.began_ns,
        ..Plan::default()
    }
}

/// Like `merge`, but for an application: once there are two launches, only what two of them have in
/// common is kept.
///
/// That leaves out each launch's own document, and whatever else the machine did meanwhile.
pub fn merge_common(traces: &Traces) -> Plan {
    let quorum = traces.iter().count().min(2);
    let mut launches: BTreeMap<&FilePath, usize> = BTreeMap::new();
    for file in traces.iter().flat_map(|trace| &trace.files) {
        *launches.entry(&file.path).or_default() += 1;
    }
    let is_common = |span: &PlannedSpan| span.info == Recurrence::Several;
    let common_share = |file: &PlannedFile| {
        let common = file.spans.iter().filter(|span| is_common(span)).map(|span| span.pages.len());
        common.sum::<Pages>().as_f64() / file.pages().count().as_f64()
    };
    let mut plan = merge(traces);
    plan.files.retain(|file| launches[&file.path] >= quorum);
    for file in &mut plan.files {
        // A file that is used whole is wanted whole, however its size changes.
        let is_kept = quorum < 2 || (file.is_whole && common_share(file) >= 0.5);
        file.spans.retain(|span| is_kept || is_common(span));
        file.is_whole &= is_kept;
    }
    plan
}

/// Adds the names that were looked up but never opened, as files with no pages.
pub fn add_lookups(plan: &mut Plan, traces: &Traces) {
    if plan.phases.is_empty() {
        return;
    }
    let opened = plan.lookup_moment();
    let mut added = Vec::new();
    for (path, &kind) in &traces.lookups {
        if plan.file(path).is_none() {
            added.push(PlannedFile::new(path.clone(), kind, opened));
        }
    }
    plan.files.append(&mut added);
    plan.files.order_by(|a, b| a.path.cmp(&b.path));
}

/// Collects each file's uses from all traces. The result is sorted by path.
fn group_by_path(traces: &Traces) -> Vec<(&FilePath, MergedFile<'_>)> {
    let mut by_path = HashMap::new();
    for (phase, kept) in (0..).zip(&traces.phases) {
        for trace in &kept.traces {
            for file in &trace.files {
                let opened = Moment { phase, ms: file.opened };
                let merged = by_path.entry(&file.path).or_insert(MergedFile {
                    kind: file.kind,
                    opener: file.opener,
                    role: file.role,
                    opened,
                    uses: Vec::new(),
                    only_boot: Some(trace.boot),
                    latest: (trace.boot, file.is_whole),
                });
                merged.latest = merged.latest.max((trace.boot, file.is_whole));
                merged.kind = merged.kind.max(file.kind);
                merged.opener = merged.opener.min(file.opener);
                merged.role = merged.role.max(file.role);
                merged.opened = merged.opened.min(opened);
                if merged.only_boot != Some(trace.boot) {
                    merged.only_boot = None;
                }
                merged.uses.extend(file.uses.iter().map(|used| (trace.boot, phase, used)));
            }
        }
    }
    let mut sorted: Vec<_> = by_path.into_iter().collect();
    sorted.order_by_key(|(path, _)| *path);
    sorted
}

impl MergedFile<'_> {
    /// Cuts the uses at each other's edges, and counts the boots that used each part.
    fn segments(&mut self) -> Vec<Segment> {
        self.uses.order_by_key(|(boot, ..)| *boot);
        let mut edges: Vec<Pages> =
            self.uses.iter().flat_map(|(.., used)| [used.pages.start, used.pages.end]).collect();
        edges.sort_unstable();
        edges.dedup();
        let index_of = |page| edges.partition_point(|&edge| edge < page);
        let mut segments: Vec<Option<Segment>> = vec![None; edges.len()];
        for &(boot, phase, used) in &self.uses {
            let time = Moment { phase, ms: used.time };
            for index in index_of(used.pages.start)..index_of(used.pages.end) {
                let pages = PageRange::new(edges[index], edges[index + 1]);
                let segment = segments[index].get_or_insert(Segment {
                    span: PlannedSpan { pages, time, info: Recurrence::Once },
                    last_boot: boot,
                    is_mapped: false,
                });
                segment.span.time = segment.span.time.min(time);
                segment.is_mapped |= used.info == Access::Mapped;
                if segment.last_boot != boot {
                    segment.last_boot = boot;
                    segment.span.info = Recurrence::Several;
                }
            }
        }
        segments.into_iter().flatten().collect()
    }
}

impl Segment {
    /// Returns true if only one boot read these pages and none mapped them, so that they may belong
    /// to a scan.
    fn is_one_off(&self) -> bool {
        self.span.info == Recurrence::Once && !self.is_mapped
    }
}

/// Boots in which something like a backup read far more than boots have in common.
fn boots_with_a_scan(files: &[Vec<Segment>]) -> Vec<u64> {
    // With nothing in common, as after the first boot, there is nothing to compare with.
    if files.iter().flatten().all(|segment| segment.span.info == Recurrence::Once) {
        return Vec::new();
    }
    let mut common = Pages::ZERO;
    let mut one_off: BTreeMap<u64, Pages> = BTreeMap::new();
    for segment in files.iter().flatten() {
        if segment.is_one_off() {
            *one_off.entry(segment.last_boot).or_default() += segment.span.pages.len();
        } else {
            common += segment.span.pages.len();
        }
    }
    one_off.retain(|_, pages| *pages > MAX_CREDIT.max(common));
    one_off.into_keys().collect()
}

fn coalesce(segments: Vec<Segment>) -> Vec<PlannedSpan> {
    let mut spans: Vec<PlannedSpan> = Vec::new();
    for Segment { span, .. } in segments {
        span::push_joined(&mut spans, span);
    }
    spans
}

/// Returns the union of the metadata blocks for each file system. A boot that read far more blocks
/// than the others ran a scan, and is left out.
fn merge_metadata(boots: &[Vec<MetadataBlocks>]) -> Vec<MetadataBlocks> {
    let mut by_file_system: BTreeMap<u64, Vec<&PageSet>> = BTreeMap::new();
    for blocks in boots.iter().flatten() {
        by_file_system.entry(blocks.file_system).or_default().push(&blocks.pages);
    }
    let merged = by_file_system.into_iter().map(|(file_system, sets)| {
        let smallest = sets.iter().map(|set| set.count()).min().unwrap_or_default();
        let usual = sets.iter().filter(|set| set.count() <= smallest * 2 + MIN_METADATA_SCAN);
        MetadataBlocks { file_system, pages: usual.flat_map(|set| set.ranges()).collect() }
    });
    merged.collect()
}

#[cfg(test)]
mod tests;
