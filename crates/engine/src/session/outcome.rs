//! Turns what the recorder saw and what replay loaded into traces and figures.

use crate::clock::Timeline;
use crate::record::file::RecordedFile;
use crate::replay::stats::{Load, ReplayStats};
use model::history::{Detail, PhaseOutcome, Tally, Tick, Timing, score};
use model::plan::span::{Moment, Span, Use};
use model::plan::trace::TracedFile;
use model::units::Millis;
use std::collections::BTreeMap;

const TICKS_KEPT: usize = 400;

/// Numbers phases by name, since a boot may enter one twice, and the plan may have others.
struct PhaseNames<'a> {
    timeline: &'a Timeline,
    names: Vec<String>,
    /// The index in `names` for each mark of the timeline.
    indices: Vec<u8>,
}

impl<'a> PhaseNames<'a> {
    fn of(timeline: &'a Timeline) -> Self {
        let mut phases = Self { timeline, names: Vec::new(), indices: Vec::new() };
        phases.indices = timeline.phases.iter().map(|mark| phases.add(&mark.name)).collect();
        phases
    }

    /// Returns the name's index. It fits in a byte, because the boot and its plan each have at most
    /// `MAX_PHASES` phases.
    fn add(&mut self, name: &str) -> u8 {
        let index = self.names.iter().position(|known| known == name).unwrap_or(self.names.len());
        if index == self.names.len() {
            self.names.push(name.to_owned());
        }
        index.try_into().unwrap_or(0)
    }

    fn index_at(&self, time: Millis) -> u8 {
        self.indices[self.timeline.phase_at(time)]
    }
}

/// Each phase's trace. `files` must have their uses in order of page.
pub fn traces(files: &[RecordedFile], timeline: &Timeline) -> Vec<(String, Vec<TracedFile>)> {
    let phases = PhaseNames::of(timeline);
    let mut traces = vec![Vec::new(); phases.names.len()];
    for file in files {
        let traced_from = |time| TracedFile {
            path: file.path.clone(),
            kind: file.kind,
            opened: timeline.work_time_in_phase(time),
            uses: Vec::new(),
            opener: file.opener,
            role: file.role,
            is_whole: !file.uses.is_empty() && file.is_fully_used(),
        };
        let mut by_phase =
            BTreeMap::from([(phases.index_at(file.opened), traced_from(file.opened))]);
        for &used in &file.uses {
            let phase = by_phase.entry(phases.index_at(used.time));
            let traced = phase.or_insert_with(|| traced_from(used.time));
            traced.uses.push(Use { time: timeline.work_time_in_phase(used.time), ..used });
        }
        for (phase, traced) in by_phase {
            traces[usize::from(phase)].push(traced);
        }
    }
    phases.names.into_iter().zip(traces).collect()
}

/// The figures for each phase that the boot or its plan had, and for each file.
pub fn score(
    files: &[RecordedFile],
    timeline: &Timeline,
    stats: &ReplayStats,
) -> (Vec<PhaseOutcome>, Detail) {
    let mut phases = PhaseNames::of(timeline);
    let planned: Vec<u8> = stats.phases.iter().map(|name| phases.add(name)).collect();
    let mut by_path: BTreeMap<_, (&[Load], &[Use])> = BTreeMap::new();
    for (path, file) in stats.listed() {
        by_path.entry(path).or_default().0 = &file.loads;
    }
    for file in files.iter().filter(|file| file.is_listed()) {
        by_path.entry(&file.path).or_default().1 = &file.uses;
    }
    let mut tallies = vec![Tally::default(); phases.names.len()];
    let mut scored = Vec::new();
    for (path, (loads, uses)) in by_path {
        let loads = loads.iter().map(|load| {
            let phase = planned.get(usize::from(load.time.phase)).copied().unwrap_or(0);
            Load { time: Moment { phase, ..load.time }, ..*load }
        });
        let uses = uses.iter().map(|used| {
            let time = Moment { phase: phases.index_at(used.time), ms: used.time };
            Span { pages: used.pages, time, info: () }
        });
        let (loads, uses): (Vec<_>, Vec<_>) = (loads.collect(), uses.collect());
        let tally = score::score_file(&loads, &uses, &mut tallies);
        if tally != Tally::default() {
            scored.push((path.clone(), tally));
        }
    }
    let named = phases.names.into_iter().zip(tallies);
    let outcomes = named.map(|(name, tally)| phase_outcome(timeline, name, tally)).collect();
    (outcomes, Detail { files: scored, skipped: stats.skipped(), ..Detail::default() })
}

/// The ticks up to a little past the end of the boot, thinned for storing.
pub fn chart(timeline: &Timeline, timing: &Timing) -> Vec<Tick> {
    let end = timing.total_ms + timing.total_ms / 8;
    let shown = timeline.ticks.partition_point(|tick| tick.ms <= end) + 1;
    timeline.ticks.iter().take(shown).step_by(shown.div_ceil(TICKS_KEPT)).copied().collect()
}

/// A planned phase that the boot never reached is said to start at the end.
fn phase_outcome(timeline: &Timeline, name: String, tally: Tally) -> PhaseOutcome {
    let end = timeline.ticks.last().map_or(Millis::ZERO, |tick| tick.ms);
    let marks = || timeline.phases.iter().filter(|mark| mark.name == name);
    let start_ms = marks().next().map_or(end, |mark| mark.start);
    let waited_ms = marks().map(|mark| mark.released.unwrap_or(end) - mark.start).sum();
    PhaseOutcome { name, start_ms, waited_ms, tally }
}
