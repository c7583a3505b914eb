//! The plan, as `show` lists it.

use super::words::{count, size};
use glob::Pattern;
use model::plan::pages::PageSet;
use model::plan::path::FilePath;
use model::plan::{Plan, PlannedFile};
use model::units::{Bytes, Millis};
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::HashSet;
use std::ffi::OsString;
use std::io::{self, Write};

/// Which part of the plan to list, and in what order.
#[derive(clap::Args, Default)]
pub struct Query {
    /// Only this phase
    #[arg(long, value_name = "PHASE")]
    pub phase: Option<String>,
    /// Only files at or under this path, which may be a glob
    #[arg(long, value_name = "PATH")]
    path: Option<OsString>,
    /// The order within each phase
    #[arg(long, value_enum, default_value_t)]
    sort: ListingOrder,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum ListingOrder {
    #[default]
    Use,
    Size,
    Path,
}

#[derive(Serialize)]
pub struct Listing {
    phases: Vec<ListedPhase>,
}

#[derive(Serialize)]
struct ListedPhase {
    name: String,
    bytes: Bytes,
    files: Vec<ListedFile>,
}

#[derive(Serialize)]
struct ListedFile {
    #[serde(serialize_with = "super::path_as_text")]
    path: FilePath,
    bytes: Bytes,
    first_use_ms: Millis,
    /// Offset and length, in bytes.
    ranges: Vec<[Bytes; 2]>,
}

impl Query {
    /// The plan's files that `--path` selects.
    fn select<'a>(&self, plan: &'a Plan) -> Vec<&'a PlannedFile> {
        let files = plan.files.iter().filter(|file| file.is_listed());
        let Some(wanted) = &self.path else { return files.collect() };
        let glob = wanted.to_str().and_then(|text| Pattern::new(text).ok());
        files
            .filter(|file| {
                file.path.below(wanted.as_encoded_bytes()).is_some()
                    || glob.as_ref().is_some_and(|glob| matches_path_or_parent(glob, &file.path))
            })
            .collect()
    }
}

fn matches_path_or_parent(glob: &Pattern, path: &FilePath) -> bool {
    path.as_path().ancestors().any(|ancestor| glob.matches(&ancestor.to_string_lossy()))
}

impl ListedFile {
    /// None if no page of the file is first used in this phase.
    fn of(file: &PlannedFile, phase: u8) -> Option<Self> {
        let spans = file.spans.iter().filter(|span| span.time.phase == phase);
        let first_use_ms = spans.clone().map(|span| span.time.ms).min()?;
        let pages: PageSet = spans.collect();
        let ranges = pages.ranges().map(|range| [range.start.bytes(), range.bytes()]).collect();
        Some(Self { path: file.path.clone(), bytes: pages.bytes(), first_use_ms, ranges })
    }
}

impl Listing {
    pub fn of(plan: &Plan, query: &Query) -> Self {
        let selected = query.select(plan);
        let mut phases = Vec::new();
        for (phase, name) in (0..).zip(&plan.phases) {
            if query.phase.as_ref().is_some_and(|wanted| wanted != name) {
                continue;
            }
            let mut files: Vec<_> =
                selected.iter().filter_map(|file| ListedFile::of(file, phase)).collect();
            // The plan is sorted by path and these sorts are stable, so ties stay in that order.
            match query.sort {
                ListingOrder::Use => files.sort_by_key(|file| file.first_use_ms),
                ListingOrder::Size => files.sort_by_key(|file| Reverse(file.bytes)),
                ListingOrder::Path => {}
            }
            let bytes = files.iter().map(|file| file.bytes).sum();
            phases.push(ListedPhase { name: name.clone(), bytes, files });
        }
        Self { phases }
    }

    /// mksquashfs packs the highest priority first, and gives unlisted files 0.
    pub(crate) fn write_sort_file(&self, output: &mut dyn Write) -> io::Result<()> {
        let mut seen = HashSet::new();
        let paths =
            self.phases.iter().flat_map(|phase| &phase.files).map(|file| file.path.as_bytes());
        let paths = paths.filter(|path| !path.contains(&b'\n') && seen.insert(*path));
        for (path, priority) in paths.zip((1..=i16::MAX).rev().chain(std::iter::repeat(1))) {
            for &byte in &path[1..] {
                if byte.is_ascii_whitespace() || b"\\#\x0b".contains(&byte) {
                    output.write_all(b"\\")?;
                }
                output.write_all(&[byte])?;
            }
            writeln!(output, " {priority}")?;
        }
        Ok(())
    }

    pub fn write_text(&self, output: &mut dyn Write) -> io::Result<()> {
        for phase in &self.phases {
            let files = count(phase.files.len(), "file");
            writeln!(output, "{}: {} of {files}", phase.name, size(phase.bytes))?;
            for file in &phase.files {
                writeln!(output, "{:>11}  {}", size(file.bytes), file.path)?;
            }
        }
        Ok(())
    }
}
