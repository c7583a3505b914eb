//! The union of the kept traces.

use super::budget::select;
use super::opener::Opener;
use super::pages::{PAGE_BYTES, PageSet, Pages, length};
use super::path::FilePath;
use super::trace::{Blocks, FileKind, Traces, Use};
use super::{Moment, Plan, PlannedFile, Span};
use std::collections::BTreeMap;

/// One boot reading less than this beyond the others is taken for a real change.
const SMALLEST_FLOOD: u64 = (256 << 20) / PAGE_BYTES;
const SMALLEST_METADATA_FLOOD: u64 = (8 << 20) / PAGE_BYTES;

struct Sightings<'a> {
    kind: FileKind,
    opener: Opener,
    opened: Moment,
    uses: Vec<(u64, u8, &'a Use)>,
    /// The boot that opened it, if only one did.
    only_boot: Option<u64>,
}

/// Pages that all traces agree about.
struct Cell {
    span: Span,
    last_boot: u64,
    mapped: bool,
}

/// The plan, still without addresses. Each page goes to the earliest phase that used it.
pub fn merge(traces: &Traces) -> Plan {
    let mut sightings: BTreeMap<&FilePath, Sightings> = BTreeMap::new();
    for (phase, kept) in (0..).zip(&traces.phases) {
        for trace in &kept.traces {
            for file in &trace.files {
                let opened = Moment { phase, ms: file.opened_ms };
                let new = Sightings {
                    kind: file.kind,
                    opener: file.opener,
                    opened,
                    uses: Vec::new(),
                    only_boot: Some(trace.boot),
                };
                let seen = sightings.entry(&file.path).or_insert(new);
                seen.kind = seen.kind.max(file.kind);
                seen.opener = seen.opener.min(file.opener);
                seen.opened = seen.opened.min(opened);
                seen.only_boot.take_if(|boot| *boot != trace.boot);
                seen.uses.extend(file.uses.iter().map(|used| (trace.boot, phase, used)));
            }
        }
    }
    let cells: Vec<Vec<Cell>> =
        sightings.values_mut().map(|seen| overlay(&mut seen.uses, seen.opener)).collect();
    let floods = flooded_boots(&cells);
    // Even with no pages, a flood's many files would cost look-ups and a larger plan to read.
    let is_flotsam = |seen: &Sightings| {
        !seen.uses.iter().any(|(.., used)| used.mapped)
            && seen.only_boot.is_some_and(|boot| floods.contains(&boot))
    };
    let kept = sightings.into_iter().zip(cells).filter(|((_, seen), _)| !is_flotsam(seen));
    let files = kept.map(|((path, seen), cells)| {
        let flood = cells.iter().filter(|cell| cell.is_stray() && floods.contains(&cell.last_boot));
        let flood: PageSet = flood.map(|cell| cell.span.pages.clone()).collect();
        let all: PageSet = cells.iter().map(|cell| cell.span.pages.clone()).collect();
        let findings = traces.findings.get(path).cloned().unwrap_or_default();
        PlannedFile {
            path: path.clone(),
            kind: seen.kind,
            opened: seen.opened,
            spans: coalesce(cells),
            withheld: findings.needless.intersection(&all).union(&flood),
            proven: findings.proven.intersection(&all),
            placement: None,
        }
    });
    Plan {
        phases: traces.phases.iter().map(|phase| phase.name.clone()).collect(),
        files: files.collect(),
        metadata: merge_metadata(&traces.metadata),
        ..Plan::default()
    }
}

/// The same for an application: only what two launches have in common, once there are two.
///
/// That leaves out each launch's own document, and whatever else the machine did meanwhile.
pub fn merge_common(traces: &Traces, most_bytes: u64) -> Plan {
    let kept: Vec<_> = traces.phases.iter().flat_map(|phase| &phase.traces).collect();
    let needed = kept.len().min(2);
    let mut launches: BTreeMap<&FilePath, usize> = BTreeMap::new();
    kept.iter()
        .flat_map(|trace| &trace.files)
        .for_each(|f| *launches.entry(&f.path).or_default() += 1);
    let mut plan = merge(traces);
    plan.files.retain(|file| launches[&file.path] >= needed);
    plan.files
        .iter_mut()
        .for_each(|file| file.spans.retain(|span| usize::from(span.boots) >= needed));
    let fitting = select(&plan, most_bytes, true).pages;
    for (file, pages) in plan.files.iter_mut().zip(fitting) {
        let parts = |span: &Span| {
            let span = span.clone();
            pages.within(span.pages.clone()).map(move |pages| Span { pages, ..span.clone() })
        };
        file.spans = file.spans.iter().flat_map(parts).collect();
    }
    plan
}

fn overlay(uses: &mut [(u64, u8, &Use)], opener: Opener) -> Vec<Cell> {
    uses.sort_by_key(|(boot, ..)| *boot);
    let mut edges: Vec<u64> =
        uses.iter().flat_map(|(.., used)| [used.pages.start, used.pages.end]).collect();
    edges.sort_unstable();
    edges.dedup();
    let mut cells: Vec<Option<Cell>> = edges.iter().map(|_| None).collect();
    for &(boot, phase, used) in uses.iter() {
        let first_use = Moment { phase, ms: used.ms };
        let position = |page| edges.partition_point(|&edge| edge < page);
        for at in position(used.pages.start)..position(used.pages.end) {
            let span = Span { pages: edges[at]..edges[at + 1], first_use, boots: 1, opener };
            let cell = cells[at].get_or_insert(Cell { span, last_boot: boot, mapped: false });
            cell.span.first_use = cell.span.first_use.min(first_use);
            cell.span.boots = cell.span.boots.saturating_add(u8::from(cell.last_boot != boot));
            cell.last_boot = boot;
            cell.mapped |= used.mapped;
        }
    }
    cells.into_iter().flatten().collect()
}

impl Cell {
    fn is_stray(&self) -> bool {
        self.span.boots == 1 && !self.mapped
    }
}

/// Boots in which something like a backup read far more than boots have in common.
fn flooded_boots(cells: &[Vec<Cell>]) -> Vec<u64> {
    let mut common = 0;
    let mut stray: BTreeMap<u64, u64> = BTreeMap::new();
    for cell in cells.iter().flatten() {
        let total =
            if cell.is_stray() { stray.entry(cell.last_boot).or_default() } else { &mut common };
        *total += length(&cell.span.pages);
    }
    let compared = cells.iter().flatten().any(|cell| cell.span.boots > 1);
    stray.retain(|_, pages| compared && *pages > SMALLEST_FLOOD.max(common));
    stray.into_keys().collect()
}

fn coalesce(cells: Vec<Cell>) -> Vec<Span> {
    let mut spans: Vec<Span> = Vec::new();
    for Cell { span, .. } in cells {
        match spans.last_mut() {
            Some(last)
                if (last.pages.end, last.first_use, last.boots)
                    == (span.pages.start, span.first_use, span.boots) =>
            {
                last.pages.end = span.pages.end;
            }
            _ => spans.push(span),
        }
    }
    spans
}

fn merge_metadata(boots: &[Vec<Blocks>]) -> Vec<Blocks> {
    let mut by_file_system: BTreeMap<u64, Vec<&PageSet>> = BTreeMap::new();
    for blocks in boots.iter().flatten() {
        by_file_system.entry(blocks.file_system).or_default().push(&blocks.pages);
    }
    let merged = by_file_system.into_iter().map(|(file_system, sets)| {
        let least = sets.iter().map(|set| set.count()).min().unwrap_or(0);
        let usual = sets.iter().filter(|set| set.count() <= 2 * least + SMALLEST_METADATA_FLOOD);
        let runs: Vec<Pages> = usual.flat_map(|set| set.runs()).collect();
        Blocks { file_system, pages: runs.into_iter().collect() }
    });
    merged.collect()
}
