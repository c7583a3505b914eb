//! Turns what the recorder saw and what replay loaded into traces and figures.

use crate::clock::Timeline;
use crate::history::score::{self, Event};
use crate::history::{Detail, PhaseOutcome, Tally, Tick, Timing};
use crate::plan::journald;
use crate::plan::pages::length;
use crate::plan::trace::{FileKind, TracedFile, Use};
use crate::record::seen::SeenFile;
use crate::replay::stats::ReplayStats;
use std::collections::HashMap;

const TICKS_KEPT: usize = 400;

fn index_of(names: &mut Vec<String>, name: &str) -> usize {
    names.iter().position(|known| known == name).unwrap_or_else(|| {
        names.push(name.to_owned());
        names.len() - 1
    })
}

/// For each mark of the timeline, the index of its name, which is added if it is new.
fn mark_indices(timeline: &Timeline, names: &mut Vec<String>) -> Vec<usize> {
    timeline.phases.iter().map(|mark| index_of(names, &mark.name)).collect()
}

/// `files` must have their sightings in order of page.
pub fn traces(files: &[SeenFile], timeline: &Timeline) -> Vec<(String, Vec<TracedFile>)> {
    let mut names = Vec::new();
    let marks = mark_indices(timeline, &mut names);
    let mut traces = vec![Vec::new(); names.len()];
    for file in files {
        let mut by_phase: Vec<Option<TracedFile>> = vec![None; names.len()];
        let traced = |ms| {
            let opened_ms = timeline.ms_into_phase(ms);
            let (path, kind, opener) = (file.path.clone(), file.kind, file.opener);
            TracedFile { path, kind, opened_ms, uses: Vec::new(), opener }
        };
        by_phase[marks[timeline.phase_at(file.opened_ms)]] = Some(traced(file.opened_ms));
        for seen in &file.sightings {
            let used = Use {
                pages: seen.pages.clone(),
                ms: timeline.ms_into_phase(seen.ms),
                mapped: seen.mapped,
            };
            let phase = marks[timeline.phase_at(seen.ms)];
            by_phase[phase].get_or_insert_with(|| traced(seen.ms)).uses.push(used);
        }
        traces.iter_mut().zip(by_phase).for_each(|(trace, file)| trace.extend(file));
    }
    names.into_iter().zip(traces).collect()
}

/// The figures for each phase, planned or lived, and for each file.
pub fn score(
    files: &[SeenFile],
    timeline: &Timeline,
    stats: &ReplayStats,
) -> (Vec<PhaseOutcome>, Detail) {
    let mut names = Vec::new();
    let marks = mark_indices(timeline, &mut names);
    let planned: Vec<usize> = stats.phases.iter().map(|name| index_of(&mut names, name)).collect();
    let mut tallies = vec![Tally::default(); names.len()];
    let seen: HashMap<_, _> = files.iter().map(|file| (&file.path, file)).collect();
    let only_loaded = stats.files.keys().filter(|path| !seen.contains_key(path));
    let mut scored = Vec::new();
    let paths = files.iter().map(|file| &file.path).chain(only_loaded);
    for path in paths.filter(|path| !journald::is_active(path)) {
        let loads = stats.files.get(path).into_iter().flat_map(|entry| &entry.loads).map(|load| {
            let phase = planned.get(usize::from(load.phase)).map_or(0, |&at| at as u8);
            Event { phase, ..load.clone() }
        });
        let uses = seen.get(path).into_iter().flat_map(|file| &file.sightings).map(|used| Event {
            pages: used.pages.clone(),
            phase: marks[timeline.phase_at(used.ms)] as u8,
            ms: used.ms,
        });
        let (loads, uses): (Vec<_>, Vec<_>) = (loads.collect(), uses.collect());
        let tally = score::score_file(&loads, &uses, &mut tallies);
        scored.extend((tally != Tally::default()).then(|| (path.clone(), tally)));
    }
    scored.sort_by(|a, b| a.0.cmp(&b.0));
    let end_ms = timeline.ticks.last().map_or(0, |tick| tick.ms);
    let phases = names.into_iter().zip(tallies).map(|(name, tally)| {
        let lived = timeline.phases.iter().filter(|mark| mark.name == name);
        let start_ms = lived.clone().next().map_or(end_ms, |mark| mark.start_ms);
        let waits =
            lived.map(|mark| mark.released_ms.unwrap_or(end_ms).saturating_sub(mark.start_ms));
        PhaseOutcome { start_ms, waited_ms: waits.sum(), name, tally }
    });
    (phases.collect(), Detail { files: scored, skipped: stats.skipped(), ..Detail::default() })
}

pub fn timing(files: &[SeenFile], timeline: &Timeline) -> Timing {
    let opens: Vec<u32> =
        files.iter().filter(|f| f.kind != FileKind::Directory).map(|f| f.opened_ms).collect();
    let sightings = files.iter().flat_map(|file| &file.sightings);
    let uses: Vec<_> = sightings.map(|seen| (seen.ms, length(&seen.pages))).collect();
    score::timing(&opens, &uses, &timeline.ticks, timeline.booted_ms)
}

/// The ticks up to a little past the end of the boot, thinned for storing.
pub fn chart(timeline: &Timeline, timing: &Timing) -> Vec<Tick> {
    let end_ms = timing.total_ms.saturating_add(timing.total_ms / 8);
    let shown = timeline.ticks.partition_point(|tick| tick.ms <= end_ms) + 1;
    timeline.ticks.iter().take(shown).step_by(shown.div_ceil(TICKS_KEPT)).copied().collect()
}
