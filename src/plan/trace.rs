//! What boots used, and how the last three of each phase are kept.

use super::opener::Opener;
use super::pages::{PageSet, Pages};
use super::path::FilePath;
use super::{MAX_PHASES, Plan};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

const TRACES_KEPT: usize = 3;
/// A phase that short boots do not reach keeps its traces, but not for ever.
const ABSENCES_ALLOWED: u64 = 8;
const LONGEST_PHASE_NAME: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum FileKind {
    Directory,
    /// Only ever seen being read, which the probe shows exactly.
    Read,
    /// A program or another mapped file, whose use shows in windows of 16 pages.
    Mapped,
}

/// Pages that one phase of one boot was the first to use.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TracedFile {
    pub path: FilePath,
    pub kind: FileKind,
    pub opened_ms: u32,
    pub uses: Vec<Use>,
    pub opener: Opener,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Use {
    pub pages: Pages,
    /// From the start of the phase, without time spent waiting for the disk.
    pub ms: u32,
    /// A process had these pages mapped, which no backup or indexer does.
    pub mapped: bool,
}

/// Pages of a block device that hold a file system's own structures.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Blocks {
    pub file_system: u64,
    pub pages: PageSet,
}

/// What leaving pages out of replays has shown about a file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Findings {
    /// The size of the file that they apply to.
    pub size: u64,
    pub needless: PageSet,
    pub proven: PageSet,
}

/// One boot, as the recorder hands it in.
#[derive(Clone, Debug, Default)]
pub struct Recording {
    pub phases: Vec<(String, Vec<TracedFile>)>,
    pub metadata: Vec<Blocks>,
    pub mount_points: BTreeSet<FilePath>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trace {
    pub boot: u64,
    pub files: Vec<TracedFile>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PhaseTraces {
    pub name: String,
    /// Oldest first.
    pub traces: Vec<Trace>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Traces {
    pub boots: u64,
    pub phases: Vec<PhaseTraces>,
    /// For each of the last boots, oldest first.
    pub metadata: Vec<Vec<Blocks>>,
    /// Tells a file that is gone from one whose file system is not mounted just now.
    pub mount_points: BTreeSet<FilePath>,
    pub findings: BTreeMap<FilePath, Findings>,
}

impl Traces {
    pub fn add(&mut self, recording: Recording) {
        self.boots = self.boots.saturating_add(1);
        let boot = self.boots;
        let mut earlier = std::mem::take(&mut self.phases);
        for (name, files) in recording.phases {
            let known = earlier.iter().position(|phase| phase.name == name);
            let mut traces = known.map_or_else(Vec::new, |at| earlier.remove(at).traces);
            push_bounded(&mut traces, Trace { boot, files });
            self.phases.push(PhaseTraces { name, traces });
        }
        let recent = |trace: &Trace| boot.saturating_sub(trace.boot) < ABSENCES_ALLOWED;
        self.phases.extend(earlier.into_iter().filter(|phase| phase.traces.iter().any(recent)));
        self.phases.truncate(MAX_PHASES);
        push_bounded(&mut self.metadata, recording.metadata);
        self.mount_points.extend(recording.mount_points);
        self.forget_untraced();
    }

    fn forget_untraced(&mut self) {
        let traces = self.phases.iter().flat_map(|phase| &phase.traces);
        let paths: BTreeSet<_> = traces.flat_map(|trace| &trace.files).map(|f| &f.path).collect();
        self.findings.retain(|path, _| paths.contains(path));
        self.mount_points.retain(|point| paths.iter().any(|p| p.below(point.as_bytes()).is_some()));
    }

    /// A plan from elsewhere as if it were one boot here, so that it ages like any other.
    pub fn from_plan(plan: &Plan) -> Self {
        let mut phases: Vec<_> = plan.phases.iter().map(|name| (name.clone(), vec![])).collect();
        let mut findings = BTreeMap::new();
        for file in &plan.files {
            let opener = file.spans.iter().map(|span| span.opener).min().unwrap_or_default();
            for (phase, (_, files)) in (0..).zip(&mut phases) {
                let spans = file.spans.iter().filter(|span| span.first_use.phase == phase);
                let uses: Vec<_> = spans
                    .map(|s| Use { pages: s.pages.clone(), ms: s.first_use.ms, mapped: false })
                    .collect();
                let opened_here = file.opened.phase == phase;
                if opened_here || !uses.is_empty() {
                    let opened_ms = if opened_here { file.opened.ms } else { 0 };
                    let (path, kind) = (file.path.clone(), file.kind);
                    files.push(TracedFile { path, kind, opened_ms, uses, opener });
                }
            }
            if !file.withheld.is_empty() || !file.proven.is_empty() {
                let (needless, proven) = (file.withheld.clone(), file.proven.clone());
                findings.insert(file.path.clone(), Findings { size: 0, needless, proven });
            }
        }
        let mut traces = Self { findings, ..Self::default() };
        traces.add(Recording { phases, ..Recording::default() });
        traces
    }

    pub fn check(&self) -> Result<(), &'static str> {
        check_phases(self.phases.iter().map(|phase| &phase.name))?;
        if self.phases.iter().any(|phase| phase.traces.len() > TRACES_KEPT) {
            return Err("a phase has too many traces");
        }
        let traces = self.phases.iter().flat_map(|phase| &phase.traces);
        let mut runs = (traces.flat_map(|trace| &trace.files))
            .map(|file| file.uses.iter().map(|used| &used.pages));
        super::check_total(runs.clone().flatten())?;
        runs.try_for_each(super::check_ascending)
    }
}

impl Findings {
    /// Takes in one boot, which was not given the pages `left_out` and used the pages `used`.
    pub fn update(&mut self, size: u64, left_out: &PageSet, used: &PageSet) {
        // Zero stands for a size that was not known.
        if self.size != size && self.size != 0 {
            *self = Self::default();
        }
        self.size = size;
        self.needless = self.needless.union(left_out).minus(used);
        self.proven = self.proven.union(&left_out.intersection(used)).minus(&self.needless);
    }
}

pub fn is_phase_name(name: &str) -> bool {
    (1..=LONGEST_PHASE_NAME).contains(&name.len()) && !name.chars().any(char::is_control)
}

pub(super) fn check_phases<'a>(
    mut names: impl ExactSizeIterator<Item = &'a String>,
) -> Result<(), &'static str> {
    let valid = names.len() <= MAX_PHASES && names.all(|name| is_phase_name(name));
    valid.then_some(()).ok_or("its phases are too many or badly named")
}

fn push_bounded<T>(list: &mut Vec<T>, newest: T) {
    list.push(newest);
    list.drain(..list.len().saturating_sub(TRACES_KEPT));
}
