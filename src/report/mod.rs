//! What `report` and `show` print.

pub mod listing;
pub mod words;

use crate::host::root::Root;
use crate::plan::history::{Engine, History, Outcome, Probe, Tally};
use crate::plan::path::FilePath;
use crate::session::volatile_history;
use crate::store::{self, Subject};
use anyhow::Result;
use serde::{Serialize, Serializer};
use std::io::{self, Write};
use std::path::Path;
use words::size;

#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    bytes: Bytes,
    engine: &'static str,
    probe: Option<&'static str>,
    phases: Vec<Phase>,
    skipped_files: usize,
    skipped: Vec<Skipped>,
    notes: Vec<String>,
    boots: Vec<Outcome>,
}

#[derive(Serialize)]
struct Phase {
    name: String,
    waited_ms: u32,
    #[serde(flatten)]
    bytes: Bytes,
    engine: &'static str,
}

#[derive(Serialize)]
struct Skipped {
    #[serde(serialize_with = "path_as_text")]
    path: FilePath,
    reason: &'static str,
}

#[derive(Serialize)]
struct Bytes {
    prefetched_bytes: u64,
    hit_bytes: u64,
    late_bytes: u64,
    wasted_bytes: u64,
    missed_bytes: u64,
}

/// The stored history, or this boot's own where the state could not be written.
pub fn load_history(root: &Root, subject: &Subject, runtime_dir: &Path) -> Result<History> {
    let stored: History = store::load(root, &subject.history())?.unwrap_or_default();
    let volatile = store::load_path::<History>(&volatile_history(runtime_dir)).ok();
    let is_newer =
        |other: &History| *subject == Subject::Boot && other.next_number() > stored.next_number();
    Ok(volatile.filter(is_newer).unwrap_or(stored))
}

impl Report {
    pub fn of(history: &History) -> Self {
        let last = history.boots.last();
        let engine = match last.map(|boot| boot.engine).unwrap_or_default() {
            Engine::None => "none",
            Engine::IoUring => "io_uring",
            Engine::Fadvise => "fadvise",
        };
        let phases = last.iter().flat_map(|boot| &boot.phases).map(|phase| Phase {
            name: phase.name.clone(),
            waited_ms: phase.waited_ms,
            bytes: phase.tally.into(),
            engine,
        });
        let skipped = history.detail.skipped.iter();
        let skipped = skipped
            .map(|(path, skip)| Skipped { path: path.clone(), reason: words::skip_reason(*skip) });
        Self {
            bytes: last.map(Outcome::tally).unwrap_or_default().into(),
            engine,
            probe: last
                .map(|boot| if boot.probe == Probe::PageFlags { "page_flags" } else { "mincore" }),
            phases: phases.collect(),
            skipped_files: history.detail.skipped.len(),
            skipped: skipped.collect(),
            notes: history.detail.notes.clone(),
            boots: last.into_iter().cloned().collect(),
        }
    }

    pub fn write_text(&self, output: &mut dyn Write) -> io::Result<()> {
        if self.phases.is_empty() {
            return writeln!(output, "No boot has been recorded yet.");
        }
        writeln!(output, "{:10}{:>12}{:>12}{:>12}", "Phase", "Hit", "Wasted", "Missed")?;
        let phases = self.phases.iter().map(|phase| (&*phase.name, &phase.bytes));
        for (name, bytes) in phases.chain([("total", &self.bytes)]) {
            let [hit, wasted, missed] =
                [bytes.hit_bytes, bytes.wasted_bytes, bytes.missed_bytes].map(size);
            writeln!(output, "{name:10}{hit:>12}{wasted:>12}{missed:>12}")?;
        }
        writeln!(output, "Engine: {}. Files skipped: {}.", self.engine, self.skipped_files)?;
        self.notes.iter().try_for_each(|note| writeln!(output, "Note: {note}"))
    }
}

impl From<Tally> for Bytes {
    fn from(tally: Tally) -> Self {
        Self {
            prefetched_bytes: tally.prefetched(),
            hit_bytes: tally.hit,
            late_bytes: tally.late,
            wasted_bytes: tally.wasted,
            missed_bytes: tally.missed,
        }
    }
}

pub fn write_json(output: &mut dyn Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *output, value)?;
    writeln!(output)
}

fn path_as_text<S: Serializer>(path: &FilePath, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&path.to_text())
}
