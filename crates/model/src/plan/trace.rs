//! A trace is what one phase of one boot used. This module keeps the last three traces of each
//! phase.

use super::opener::Opener;
use super::pages::PageSet;
use super::path::FilePath;
use super::span::{self, Access, FileRole, Use};
use super::turnover::Letdowns;
use super::{FileKind, MAX_PHASES, MetadataBlocks, Plan, PlannedFile};
use crate::units::{Bytes, Millis};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

const TRACES_KEPT: usize = 3;
/// A phase keeps its traces until this many boots in a row have not reached it.
const MAX_ABSENCES: u64 = 8;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Traces {
    /// How many boots have been added.
    pub boots: u64,
    pub phases: Vec<PhaseTraces>,
    /// The metadata blocks that each of the last boots read, oldest first.
    pub metadata: Vec<Vec<MetadataBlocks>>,
    /// The mount points of the traced files. They tell a file that is gone from one whose file
    /// system is not mounted just now.
    pub mount_points: BTreeSet<FilePath>,
    /// What calibration has found out about each file.
    pub findings: BTreeMap<FilePath, Findings>,
    pub lookups: Lookups,
    /// When the last recording began, by the clock that dates files. None if the traces were
    /// imported from another machine.
    pub began_ns: Option<i64>,
    pub letdowns: Letdowns,
}

/// The names that were looked up but never opened.
pub type Lookups = BTreeMap<FilePath, FileKind>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PhaseTraces {
    pub name: String,
    /// Oldest first.
    pub traces: Vec<Trace>,
}

/// One phase of one boot.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trace {
    pub boot: u64,
    pub files: Vec<TracedFile>,
}

/// The pages of a file that this phase was the first to use.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TracedFile {
    pub path: FilePath,
    pub kind: FileKind,
    pub opened: Millis,
    pub uses: Vec<Use>,
    pub opener: Opener,
    pub role: FileRole,
    /// True if the run used every page of the file.
    pub is_whole: bool,
}

/// What `calibrate` has found out about a file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Findings {
    /// The size that the file had when these findings were made, or zero if it is not known.
    pub size: Bytes,
    pub needless: PageSet,
    pub proven: PageSet,
    /// How many ranges on trial were not missed, and how many were.
    pub trials_passed: u32,
    pub trials_failed: u32,
}

/// One boot, as the recorder hands it in.
#[derive(Clone, Debug, Default)]
pub struct Recording {
    pub phases: Vec<(String, Vec<TracedFile>)>,
    pub metadata: Vec<MetadataBlocks>,
    pub mount_points: BTreeSet<FilePath>,
    /// None if this recording could not find out the look-ups. Those of the previous recording are
    /// then kept.
    pub lookups: Option<Lookups>,
    pub began_ns: Option<i64>,
}

impl Traces {
    pub fn add(&mut self, recording: Recording) {
        self.boots = self.boots.saturating_add(1);
        let boot = self.boots;
        let mut unreached = std::mem::take(&mut self.phases);
        for (name, files) in recording.phases {
            let mut traces = match unreached.iter().position(|phase| phase.name == name) {
                Some(index) => unreached.remove(index).traces,
                None => Vec::new(),
            };
            push_bounded(&mut traces, Trace { boot, files });
            self.phases.push(PhaseTraces { name, traces });
        }
        let is_recent = |trace: &Trace| boot.saturating_sub(trace.boot) < MAX_ABSENCES;
        unreached.retain(|phase| phase.traces.iter().any(is_recent));
        self.phases.append(&mut unreached);
        self.phases.truncate(MAX_PHASES);
        push_bounded(&mut self.metadata, recording.metadata);
        self.mount_points.extend(recording.mount_points);
        if let Some(lookups) = recording.lookups {
            self.lookups = lookups;
        }
        self.began_ns = recording.began_ns;
        self.forget_untraced();
    }

    /// Turns a plan from another machine into the trace of one boot, so that three local boots
    /// replace it.
    pub fn from_plan(plan: &Plan) -> Self {
        let mut traces = Self::default();
        for file in &plan.files {
            if !file.proven.is_empty() {
                let findings = Findings { proven: file.proven.clone(), ..Findings::default() };
                traces.findings.insert(file.path.clone(), findings);
            }
        }
        let phases = (0..).zip(&plan.phases).map(|(phase, name)| {
            let files = plan.files.iter().filter_map(|file| TracedFile::from_planned(file, phase));
            (name.clone(), files.collect())
        });
        let metadata = plan.metadata.clone();
        traces.add(Recording { phases: phases.collect(), metadata, ..Recording::default() });
        traces
    }

    /// Every trace of every phase.
    pub fn iter(&self) -> impl Iterator<Item = &Trace> {
        self.phases.iter().flat_map(|phase| &phase.traces)
    }

    /// The files of every trace, each with the number of its boot.
    pub fn files_mut(&mut self) -> impl Iterator<Item = (u64, &mut TracedFile)> {
        let traces = self.phases.iter_mut().flat_map(|phase| &mut phase.traces);
        traces.flat_map(|Trace { boot, files }| files.iter_mut().map(|file| (*boot, file)))
    }

    pub fn check(&self) -> Result<(), &'static str> {
        super::check_phases(self.phases.iter().map(|phase| &phase.name))?;
        if self.phases.iter().any(|phase| phase.traces.len() > TRACES_KEPT) {
            return Err("a phase has too many traces");
        }
        let files = || self.iter().flat_map(|trace| &trace.files);
        span::check_total(files().flat_map(|file| &file.uses).map(|used| used.pages))?;
        files().try_for_each(|file| span::check_ascending(file.uses.iter().map(|used| used.pages)))
    }

    fn forget_untraced(&mut self) {
        let traces = self.phases.iter().flat_map(|phase| &phase.traces);
        let paths: BTreeSet<_> = traces.flat_map(|trace| &trace.files).map(|f| &f.path).collect();
        self.findings.retain(|path, _| paths.contains(path));
        self.mount_points.retain(|point| paths.iter().any(|path| path.starts_with(point)));
    }
}

impl TracedFile {
    /// Returns None if the plan neither opens nor uses the file in this phase.
    fn from_planned(file: &PlannedFile, phase: u8) -> Option<Self> {
        let uses: Vec<_> = (file.spans.iter().filter(|span| span.time.phase == phase))
            .map(|span| Use { pages: span.pages, time: span.time.ms, info: Access::Referenced })
            .collect();
        let is_opened = file.opened.phase == phase;
        if !is_opened && uses.is_empty() {
            return None;
        }
        Some(Self {
            path: file.path.clone(),
            kind: file.kind,
            opened: if is_opened { file.opened.ms } else { Millis::ZERO },
            uses,
            opener: file.opener,
            role: file.role,
            is_whole: file.is_whole,
        })
    }
}

fn push_bounded<T>(list: &mut Vec<T>, newest: T) {
    list.push(newest);
    list.drain(..list.len().saturating_sub(TRACES_KEPT));
}
