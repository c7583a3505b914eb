//! What `report` and `show` print.

pub mod apps;
pub mod listing;
mod map;
pub mod page;
pub mod reordering;
mod schema;
pub mod simulation;
mod summary;
pub mod text;
pub mod verdict;
pub mod words;

use crate::history::History;
use crate::host::root::Root;
use crate::plan::path::FilePath;
use crate::session::volatile_history;
use crate::store::envelope::Refusal;
use crate::store::{self, Workload};
use anyhow::{Result, anyhow};
use serde::{Serialize, Serializer};
use std::io::{self, Write};
use std::path::Path;

pub use schema::Report;

/// The stored history, or this boot's own where the state could not be written.
pub fn load_history(root: &Root, workload: &Workload, runtime_dir: &Path) -> Result<History> {
    let stored: History =
        store::load(root, &workload.history()).map_err(advise)?.unwrap_or_default();
    let volatile = store::load_path::<History>(&volatile_history(runtime_dir)).ok();
    let is_newer =
        |other: &History| *workload == Workload::Boot && other.next_number() > stored.next_number();
    Ok(volatile.filter(is_newer).unwrap_or(stored))
}

fn advise(error: anyhow::Error) -> anyhow::Error {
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
    writeln!(output, "{}", inert_json(value)?)
}

/// JSON with an escape for every character that a terminal or an HTML parser would act on.
fn inert_json(value: &impl Serialize) -> io::Result<String> {
    let is_active = |c| matches!(c, '<' | '\u{7f}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let json = serde_json::to_string(value)?;
    let (mut inert, mut copied) = (String::with_capacity(json.len()), 0);
    for (at, c) in json.char_indices().filter(|&(_, c)| is_active(c)) {
        inert.extend([&json[copied..at], &format!("\\u{:04x}", u32::from(c))]);
        copied = at + c.len_utf8();
    }
    Ok(inert + &json[copied..])
}

fn path_as_text<S: Serializer>(path: &FilePath, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&path.to_text())
}
