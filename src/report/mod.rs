//! Turns the history and the plan into what people read.
//!
//! `schema` collects the verdict and the last boot's figures in one `Report`, which is printed
//! as JSON, as `text` or as a web `page`. The output of `show`, `apps list`, `reorder` and
//! `simulate` is here too.

pub(crate) mod apps;
pub mod listing;
mod map;
pub mod page;
mod recording;
pub(crate) mod reordering;
mod schema;
pub(crate) mod simulation;
mod summary;
pub mod text;
pub(crate) mod words;

use anyhow::{Result, anyhow};
use engine::store::envelope::Refusal;
use engine::workload::Workload;
use linux::files::root::Root;
use model::history::History;
use model::plan::path::FilePath;
use serde::{Serialize, Serializer};
use std::io::{self, Write};
use std::path::Path;

pub use schema::Report;

/// The history and whether it is stored. An error says what to do about it.
pub fn load_history(
    root: &Root,
    workload: &Workload,
    runtime_dir: &Path,
) -> Result<(History, bool)> {
    engine::session::load_history(root, workload, runtime_dir).map_err(with_advice)
}

fn with_advice(error: anyhow::Error) -> anyhow::Error {
    let advice = match error.downcast_ref() {
        Some(Refusal::Damaged(_)) => {
            "The plan is kept apart, and the next boot begins a new history; \
             `bootprefetch compare` then measures the gain again"
        }
        Some(Refusal::Newer { .. }) => "Upgrade bootprefetch to read it",
        Some(Refusal::Unreadable(why)) if why.kind() == io::ErrorKind::PermissionDenied => {
            "Run `sudo bootprefetch report`"
        }
        _ => return error,
    };
    anyhow!("{error:#}. {advice}")
}

pub fn write_json(output: &mut dyn Write, value: &impl Serialize) -> io::Result<()> {
    writeln!(output, "{}", escaped_json(value)?)
}

/// JSON with an escape for every character that a terminal or an HTML parser would act on.
fn escaped_json(value: &impl Serialize) -> io::Result<String> {
    let json = serde_json::to_string(value)?;
    let mut escaped = String::with_capacity(json.len());
    let mut copied = 0;
    for (index, found) in json.match_indices(needs_escape) {
        escaped += &json[copied..index];
        escaped.extend(found.encode_utf16().map(|unit| format!("\\u{unit:04x}")));
        copied = index + found.len();
    }
    Ok(escaped + &json[copied..])
}

/// `<`, and what JSON lets through of control characters, line separators and bidi controls.
fn needs_escape(c: char) -> bool {
    matches!(c, '<' | '\u{7f}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn path_as_text<S: Serializer>(path: &FilePath, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&path.to_text())
}
