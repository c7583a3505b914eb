//! The one part of `/var/log` that a boot waits for.
//!
//! Before journald appends to its file, it looks every field up in the file's hash tables, one
//! page fault after another, and early services are ordered behind that. Those pages are treated
//! like a file system's metadata: loaded, but neither listed, counted nor exported.

use super::path::FilePath;
use crate::units::Millis;

/// Pages that are first used later than this after the open are new entries.
pub(crate) const LOOKUPS_END: Millis = Millis(2000);

/// Whether journald is still writing to this file. Archived ones have an `@` in their name.
pub(crate) fn is_active(path: &FilePath) -> bool {
    path.below(b"/var/log/journal")
        .is_some_and(|rest| rest.ends_with(b".journal") && !rest.contains(&b'@'))
}
