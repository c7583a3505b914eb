//! Turns the file as it was typed into valid TOML.
//!
//! A line that is not TOML is repaired if its meaning is clear, and emptied if not. No line is
//! added or removed, so line numbers in messages match the user's file.

use model::order::Order;
use toml::de::DeTable;

/// One bad line can hide the errors after it, so repairs take several passes.
const MAX_REPAIR_PASSES: usize = 8;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LineFault {
    /// Counted from 1.
    pub line: usize,
    pub message: String,
}

/// Turns byte offsets into line numbers.
pub(crate) struct LineNumbers {
    newline_offsets: Vec<usize>,
}

impl LineNumbers {
    pub fn new(text: &str) -> Self {
        Self { newline_offsets: text.match_indices('\n').map(|(offset, _)| offset).collect() }
    }

    pub(crate) fn line_at(&self, offset: usize) -> usize {
        1 + self.newline_offsets.partition_point(|&newline| newline < offset)
    }
}

/// Returns the repaired text, and a fault for each line that could not be repaired.
pub(crate) fn to_toml(bytes: &[u8]) -> (String, Vec<LineFault>) {
    let text = decode(bytes).replace("\r\n", "\n").replace('\r', "\n");
    let mut lines: Vec<String> = text.split('\n').map(String::from).collect();
    let mut faults = syntax_errors(&text);
    for _ in 0..MAX_REPAIR_PASSES {
        let mut is_changed = false;
        for fault in &faults {
            let line = &mut lines[fault.line - 1];
            let repaired = repair(line);
            is_changed |= repaired != *line;
            *line = repaired;
        }
        if !is_changed {
            break;
        }
        faults = syntax_errors(&lines.join("\n"));
    }
    for fault in &faults {
        clear_line(&mut lines, fault.line - 1);
    }
    (lines.join("\n"), faults)
}

/// Editors on Windows write a byte order mark, and sometimes UTF-16.
fn decode(bytes: &[u8]) -> String {
    // The boot's program has no room for a general decoder, whose tables take 150 kB.
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        // A newline that `echo` adds to UTF-16 is half a character, and is dropped here.
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into(),
    }
}

/// The first error of each line.
fn syntax_errors(text: &str) -> Vec<LineFault> {
    let lines = LineNumbers::new(text);
    // An error at the end of the file belongs to the last line that is not blank.
    let end = text.trim_end().len();
    let (_, errors) = DeTable::parse_recoverable(text);
    let mut faults = Vec::new();
    for error in errors {
        let offset = error.span().map_or(0, |span| span.start).min(end);
        faults.push(LineFault { line: lines.line_at(offset), message: error.message().into() });
    }
    faults.order_by_key(|fault| fault.line);
    faults.dedup_by_key(|fault| fault.line);
    faults
}

/// A header is cleared with its whole table, whose keys would otherwise join the table before it.
fn clear_line(lines: &mut [String], index: usize) {
    let is_header = |line: &str| line.trim_start().starts_with('[');
    if is_header(&lines[index]) {
        for line in lines[index + 1..].iter_mut().take_while(|line| !is_header(line)) {
            line.clear();
        }
    }
    lines[index].clear();
}

/// Rewrites a line that was pasted from a web page, or written as in an INI or YAML file.
fn repair(line: &str) -> String {
    let line = line
        .replace(['“', '”', '„'], "\"")
        .replace(['‘', '’'], "'")
        .replace(['\u{200b}', '\u{feff}'], "")
        .replace(char::is_whitespace, " ");
    let line = line.trim();
    if line.starts_with(';') || line.starts_with("//") {
        return String::new();
    }
    if let Some(table) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        let point = table.strip_prefix("mount").unwrap_or(table).trim_start_matches(['.', ' ']);
        return if point.starts_with('/') { format!("[mount.'{point}']") } else { line.into() };
    }
    let is_key_char = |c: char| c.is_ascii_alphanumeric() || " _-".contains(c);
    match line.split_once(['=', ':']) {
        Some((key, value)) if key.chars().all(is_key_char) => repair_assignment(key, value),
        _ => line.into(),
    }
}

/// Puts quotes around a value that is clearly one string.
fn repair_assignment(key: &str, value: &str) -> String {
    let key = key.trim().replace(' ', "_");
    let value = value.trim().trim_end_matches([';', ',']);
    let bare = value.split_once(" #").map_or(value, |(before_comment, _)| before_comment).trim();
    let has_syntax = bare.contains([',', '"', '\'', '[', '{', '#']);
    // `/a /b` could be two paths, or one path with a space in it.
    let is_ambiguous = bare.contains(' ') && bare.contains(['/', '*']);
    if bare.is_empty() || has_syntax || is_ambiguous {
        format!("{key} = {value}")
    } else {
        format!("{key} = '{bare}'")
    }
}
