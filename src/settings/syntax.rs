//! Makes TOML of the file as it was saved. Line numbers stay, and a bad line costs only itself.

use toml::de::DeTable;

const MAX_ROUNDS: usize = 8;

/// Each with its line, counted from 1.
pub type Faults = Vec<(usize, String)>;

/// Turns offsets into line numbers.
pub struct Lines(Vec<usize>);

impl Lines {
    pub fn of(text: &str) -> Self {
        Self(text.match_indices('\n').map(|(at, _)| at).collect())
    }

    pub fn at(&self, offset: usize) -> usize {
        1 + self.0.partition_point(|&end| end < offset)
    }
}

/// The text with every line mended or emptied that is not TOML, and a fault for each emptied one.
pub fn to_toml(bytes: &[u8]) -> (String, Faults) {
    let text = decode(bytes).replace("\r\n", "\n").replace('\r', "\n");
    let mut lines: Vec<String> = text.split('\n').map(String::from).collect();
    let mut faults = errors(&text);
    // One bad line can hide the next ones.
    for _ in 0..MAX_ROUNDS {
        let mut is_changed = false;
        for line in faults.iter().map(|(number, _)| number - 1) {
            let mended = mend(&lines[line]);
            is_changed |= std::mem::replace(&mut lines[line], mended) != lines[line];
        }
        if !is_changed {
            break;
        }
        faults = errors(&lines.join("\n"));
    }
    let is_header = |line: &String| line.trim_start().starts_with('[');
    for (number, _) in &faults {
        let (line, rest) = lines[number - 1..].split_at_mut(1);
        // A table's settings must not fall to the table before it.
        if is_header(&line[0]) {
            rest.iter_mut().take_while(|line| !is_header(line)).for_each(String::clear);
        }
        line[0].clear();
    }
    (lines.join("\n"), faults)
}

/// The first of each line.
fn errors(text: &str) -> Faults {
    let (lines, errors) = (Lines::of(text), DeTable::parse_recoverable(text).1);
    let last = text.trim_end().len();
    let line = |error: &toml::de::Error| lines.at(error.span().map_or(0, |at| at.start).min(last));
    let mut faults: Faults = errors.iter().map(|at| (line(at), at.message().into())).collect();
    faults.sort_by_key(|(line, _)| *line);
    faults.dedup_by_key(|(line, _)| *line);
    faults
}

/// What a line means if it follows the habits of other settings files, or came from a web page.
fn mend(line: &str) -> String {
    let line = line.replace(['“', '”', '„'], "\"").replace(['‘', '’'], "'");
    let line = line.replace(['\u{200b}', '\u{feff}'], "").replace(char::is_whitespace, " ");
    let line = line.trim();
    if line.starts_with(';') || line.starts_with("//") {
        return String::new();
    }
    if let Some(table) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        let point = table.strip_prefix("mount").unwrap_or(table).trim_start_matches(['.', ' ']);
        return if point.starts_with('/') { format!("[mount.'{point}']") } else { line.into() };
    }
    let is_word = |key: &str| key.chars().all(|c| c.is_ascii_alphanumeric() || " _-".contains(c));
    let Some((key, value)) = line.split_once(['=', ':']).filter(|(key, _)| is_word(key)) else {
        return line.into();
    };
    let (key, value) = (key.trim().replace(' ', "_"), value.trim().trim_end_matches([';', ',']));
    let bare = value.split(" #").next().unwrap_or(value).trim();
    // Several paths without quotes could be a list, or one path.
    let is_unclear = bare.is_empty()
        || bare.contains([',', '"', '\'', '[', '{', '#'])
        || (bare.contains(' ') && bare.contains(['/', '*']));
    if is_unclear { format!("{key} = {value}") } else { format!("{key} = '{bare}'") }
}

/// Editors on Windows write a byte order mark, and sometimes UTF-16.
fn decode(bytes: &[u8]) -> String {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = rest.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
        String::from_utf16_lossy(&units)
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    }
}
