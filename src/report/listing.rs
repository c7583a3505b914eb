//! The plan, as `show` lists it.

use super::words::{count, size};
use crate::plan::pages::{PAGE_BYTES, PageSet, length};
use crate::plan::path::FilePath;
use crate::plan::{Plan, journald};
use glob::Pattern;
use serde::Serialize;
use std::cmp::Reverse;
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
    sort: Order,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Order {
    #[default]
    Use,
    Size,
    Path,
}

#[derive(Serialize)]
pub struct Listing {
    phases: Vec<Phase>,
}

#[derive(Serialize)]
struct Phase {
    name: String,
    bytes: u64,
    files: Vec<File>,
}

#[derive(Serialize)]
struct File {
    #[serde(serialize_with = "super::path_as_text")]
    path: FilePath,
    bytes: u64,
    first_use_ms: u32,
    /// Offset and length, in bytes.
    ranges: Vec<[u64; 2]>,
}

impl Listing {
    pub fn of(plan: &Plan, query: &Query) -> Self {
        let glob = query.path.as_ref().and_then(|path| Pattern::new(path.to_str()?).ok());
        let is_wanted = |path: &FilePath| {
            let matches = |glob: &Pattern| {
                path.as_path().ancestors().any(|part| glob.matches(&part.to_string_lossy()))
            };
            query.path.as_ref().is_none_or(|top| path.below(top.as_encoded_bytes()).is_some())
                || glob.as_ref().is_some_and(matches)
        };
        let phases = (0..).zip(&plan.phases);
        let phases =
            phases.filter(|(_, name)| query.phase.as_ref().is_none_or(|only| only == *name));
        let phases = phases.map(|(phase, name)| {
            let listed = plan.files.iter().filter(|file| !journald::is_active(&file.path));
            let files = listed.filter(|file| is_wanted(&file.path)).filter_map(|file| {
                let spans = file.spans.iter().filter(|span| span.first_use.phase == phase);
                let first_use_ms = spans.clone().map(|span| span.first_use.ms).min()?;
                let pages: PageSet = spans.map(|span| span.pages.clone()).collect();
                let ranges =
                    pages.runs().map(|run| [run.start, length(&run)].map(|n| n * PAGE_BYTES));
                Some(File {
                    path: file.path.clone(),
                    bytes: pages.bytes(),
                    first_use_ms,
                    ranges: ranges.collect(),
                })
            });
            let mut files: Vec<File> = files.collect();
            // The plan is in order of path, and the sort is stable.
            files.sort_by_key(|file| match query.sort {
                Order::Use => (file.first_use_ms, Reverse(0)),
                Order::Size => (0, Reverse(file.bytes)),
                Order::Path => (0, Reverse(0)),
            });
            Phase { name: name.clone(), bytes: files.iter().map(|file| file.bytes).sum(), files }
        });
        Self { phases: phases.collect() }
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
