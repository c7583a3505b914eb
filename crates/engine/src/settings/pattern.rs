//! The paths and glob patterns in the settings.
//!
//! One that silently matches nothing would let names be stored that the user meant to keep out. So
//! what is clearly meant is made to work, and what is clearly something else is an error.

use glob::Pattern;
use model::plan::path::FilePath;

const WILDCARDS: [char; 3] = ['*', '?', '['];

/// An error is the rest of a sentence that begins with the setting's name.
pub(super) fn parse_pattern(text: &str) -> Result<Pattern, String> {
    let bad = |why: &str| format!("has the bad pattern `{text}`: {why}");
    let plain = tidy(text).map_err(bad)?;
    let pattern = match &*plain {
        "/" => "/*".to_owned(),
        _ if plain.starts_with(['/', '*']) => plain,
        // A relative pattern matches in any directory.
        _ => format!("*/{plain}"),
    };
    Pattern::new(&pattern).map_err(|error| bad(error.msg))
}

/// The path that names a mount's table.
pub(super) fn parse_mount_point(text: &str) -> Result<FilePath, String> {
    let form = "a mount's table is named by its absolute path, as in [mount.\"/home\"]";
    let plain = tidy(text).map_err(|why| format!("{form}: {why}"))?;
    if plain.contains('*') {
        return Err(format!("{form}, and not by a pattern"));
    }
    FilePath::new(plain.as_bytes()).ok_or_else(|| form.to_owned())
}

/// The part of an absolute pattern that comes before the first name with a wildcard.
pub(super) fn fixed_part(pattern: &Pattern) -> Option<FilePath> {
    let names = pattern.as_str().strip_prefix('/')?.split('/');
    let fixed: Vec<_> = names.take_while(|name| !name.contains(WILDCARDS)).collect();
    FilePath::root().join(fixed.join("/").as_bytes())
}

/// Drops spaces at either end, doubled and final slashes, and `.` as a name.
fn tidy(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    let names: Vec<_> = text.split('/').filter(|name| !matches!(*name, "" | ".")).collect();
    let top = if text.starts_with('/') { "/" } else { "" };
    let plain = format!("{top}{}", names.join("/"));
    let first = plain.split('/').next().unwrap_or_default();
    let is_word = |rest: &str| rest.chars().all(|c| c.is_alphanumeric() || "_-{}".contains(c));
    let has_braces =
        |(_, rest): (_, &str)| rest.split_once('}').is_some_and(|(inside, _)| inside.contains(','));
    if plain.is_empty() {
        Err("it is empty")
    } else if first.strip_prefix(['~', '$', '%']).is_some_and(is_word) {
        Err("`~` and variables are not expanded: write the path out, as in /home/*/.cache")
    } else if plain.split_once('{').is_some_and(has_braces) {
        Err("braces are not expanded: give each alternative on its own")
    } else if is_list(text) {
        Err("it seems to be several: put each in quotes of its own")
    } else if plain.starts_with(['!', '^', '"', '\'']) {
        Err("it begins with a sign that has no meaning here; to match that sign, put */ before it")
    } else if names.contains(&"..") {
        Err("`..` is not followed: write the path that it leads to")
    } else {
        Ok(plain)
    }
}

/// Whether a separator is followed by the start of another path or pattern.
fn is_list(text: &str) -> bool {
    let is_separator = |c: char| c.is_whitespace() || ",;:|".contains(c);
    let mut later_parts = text.split(is_separator).skip(1);
    text.contains('\n')
        || later_parts
            .any(|part| ["/", "*.", "*/", "~/"].iter().any(|start| part.starts_with(start)))
}
