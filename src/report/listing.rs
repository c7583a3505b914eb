//! The plan, as `show` lists it.

use super::words::{count, size};
use crate::plan::Plan;
use crate::plan::pages::{PAGE_BYTES, PageSet, length};
use crate::plan::path::FilePath;
use serde::Serialize;
use std::io::{self, Write};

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
    pub fn of(plan: &Plan) -> Self {
        let phases = (0..).zip(&plan.phases).map(|(phase, name)| {
            let files = plan.files.iter().filter_map(|file| {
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
            files.sort_by_key(|file| file.first_use_ms);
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
