//! Which of the files that a boot writes are logs. What it reads of a log is not worth loading,
//! unless the writer looks things up in it.
//!
//! journald does. Before it appends, it finds every field in the file's hash tables, one page
//! fault after another, and early services are ordered behind that.

use super::path::FilePath;
use crate::units::Millis;

/// Mapped pages that are first used later than this after the open are new entries.
pub const LOOKUPS_END: Millis = Millis(2000);

/// Judges by the name alone, because the pattern of writes cannot tell a log from a database that
/// only grows.
pub fn is_log(path: &FilePath) -> bool {
    let mut names = path.as_bytes().rsplit(|&byte| byte == b'/');
    let mut extensions = names.next().unwrap_or_default().split(|&byte| byte == b'.').skip(1);
    extensions.any(|part| part == b"log") || names.any(|dir| matches!(dir, b"log" | b"logs"))
}

/// Whether journald is still writing to this file. Archived ones have an `@` in their name.
pub fn is_open_journal(path: &FilePath) -> bool {
    path.below(b"/var/log/journal")
        .is_some_and(|rest| rest.ends_with(b".journal") && !rest.contains(&b'@'))
}
