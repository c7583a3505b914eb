//! `install --reorder`: turns on the setting with which each shutdown keeps the layout up to date.

use super::change::FileChange;
use anyhow::{Context, Result, ensure};
use engine::settings::{self, Settings};
use linux::files::root::Root;
use std::os::unix::fs::PermissionsExt;

const LINE: &str = "reorder_at_shutdown = true";

/// None if the setting is on already.
pub(super) fn to_enable(root: &Root) -> Result<Option<FileChange>> {
    if Settings::load(root)?.reorder {
        return Ok(None);
    }
    let path = settings::PATH;
    let Ok(status) = root.symlink_metadata(path) else {
        return Ok(Some(FileChange::write(path, format!("{LINE}\n").into_bytes(), 0o644)));
    };
    let by_hand = || format!("add the line `{LINE}` to {} by hand", root.outside(path).display());
    ensure!(status.is_file(), "the settings are a link, so {}", by_hand());
    let text = with_line(&root.read_file(path)?);
    let text = text.with_context(|| format!("the settings cannot be edited, so {}", by_hand()))?;
    Ok(Some(FileChange::write(path, text.into_bytes(), status.permissions().mode() & 0o7777)))
}

/// Returns the file with the line at its top, or in place of the one that turns the setting off.
/// The parser judges each edit, so any spelling that it accepts is found.
fn with_line(old: &[u8]) -> Option<String> {
    let wanted = (Settings { reorder: true, ..settings::parse(old).0 }, Vec::new());
    let text = str::from_utf8(old).ok()?.trim_start_matches('\u{feff}');
    let line = format!("{LINE}{}", if text.contains("\r\n") { "\r\n" } else { "\n" });
    let lines: Vec<_> = text.split_inclusive('\n').collect();
    let names_it = |&at: &usize| lines[at].to_lowercase().contains("shutdown");
    let replaced =
        |at: usize| [lines[..at].concat(), line.clone(), lines[at + 1..].concat()].concat();
    let mut edits = std::iter::once(format!("{line}{text}"))
        .chain((0..lines.len()).filter(names_it).map(replaced));
    edits.find(|edit| settings::parse(edit.as_bytes()) == wanted)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_that_setting_changes() {
        for (old, new) in [
            ("", "reorder_at_shutdown = true\n"),
            (
                "[mount.'/home']\nwait = 'never'",
                "reorder_at_shutdown = true\n[mount.'/home']\nwait = 'never'",
            ),
            ("\u{feff}frozen = true\r\n", "reorder_at_shutdown = true\r\nfrozen = true\r\n"),
            (
                "# At shutdown\nReorder-At-Shutdown = false\nfrozen = true\n",
                "# At shutdown\nreorder_at_shutdown = true\nfrozen = true\n",
            ),
        ] {
            assert_eq!(with_line(old.as_bytes()).as_deref(), Some(new));
        }
        assert_eq!(with_line(b"# caf\xe9\n"), None);
    }
}
