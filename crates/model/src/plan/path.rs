//! A file name is kept as bytes, and escaped into text wherever it is printed.

use serde::{Deserialize, Serialize};
use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

const MAX_LEN: usize = 4095;

/// A path from the system's root, with no `.`, `..` or empty part, so it cannot lead outside.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<u8>")]
pub struct FilePath(Box<[u8]>);

impl FilePath {
    pub fn new(bytes: &[u8]) -> Option<Self> {
        let plain = |part: &[u8]| !matches!(part, b"" | b"." | b"..") && !part.contains(&0);
        let rest = bytes.strip_prefix(b"/")?;
        let valid = rest.is_empty() || rest.split(|&byte| byte == b'/').all(plain);
        (valid && bytes.len() <= MAX_LEN).then(|| Self(bytes.into()))
    }

    pub fn root() -> Self {
        Self(Box::new(*b"/"))
    }

    pub fn is_root(&self) -> bool {
        self.0.len() == 1
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }

    pub fn parent(&self) -> Option<Self> {
        let slash = self.0.iter().rposition(|&byte| byte == b'/')?;
        (!self.is_root()).then(|| Self(self.0[..slash.max(1)].into()))
    }

    /// Appends `path` to this directory. `.` and `..` are resolved as text, without looking at the
    /// file system.
    pub fn join(&self, path: &[u8]) -> Option<Self> {
        let mut parts = Vec::new();
        for part in self.0.split(|&byte| byte == b'/').chain(path.split(|&byte| byte == b'/')) {
            match part {
                b"" | b"." => {}
                b".." => parts.truncate(parts.len().saturating_sub(1)),
                name => parts.push(name),
            }
        }
        Self::new(&[b"/", &*parts.join(&b'/')].concat())
    }

    /// What follows `dir` and its slash, if this path is at or under it.
    pub fn below(&self, dir: &[u8]) -> Option<&[u8]> {
        match self.0.strip_prefix(dir.strip_suffix(b"/").unwrap_or(dir))? {
            [] => Some(&[]),
            rest => rest.strip_prefix(b"/"),
        }
    }

    /// This path as a process whose root is `dir` would see it.
    pub fn rerooted(&self, dir: &Self) -> Option<Self> {
        Some(Self([b"/", self.below(dir.as_bytes())?].concat().into()))
    }

    pub fn starts_with(&self, dir: &Self) -> bool {
        self.below(dir.as_bytes()).is_some()
    }

    pub fn is_under(&self, dir: &str) -> bool {
        self.below(dir.as_bytes()).is_some()
    }

    /// The path as text for JSON. Control characters are left alone, because JSON has its own
    /// escapes for them.
    pub fn to_text(&self) -> String {
        escape(&self.0, |_| false)
    }
}

/// Bytes as text that is safe on a terminal. Replacing each `\xNN` by that byte reverses it.
pub fn printable(bytes: &[u8]) -> String {
    let reorders = |c| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    escape(bytes, |c| c.is_control() || reorders(c))
}

fn escape(bytes: &[u8], also: impl Fn(char) -> bool) -> String {
    let mut text = String::with_capacity(bytes.len());
    let hex = |text: &mut String, bytes: &[u8]| {
        text.extend(bytes.iter().map(|byte| format!("\\x{byte:02x}")));
    };
    for chunk in bytes.utf8_chunks() {
        for (at, c) in chunk.valid().char_indices() {
            let rest = &chunk.valid().as_bytes()[at..];
            if also(c) || rest.starts_with(b"\\x") {
                hex(&mut text, &rest[..c.len_utf8()]);
            } else {
                text.push(c);
            }
        }
        hex(&mut text, chunk.invalid());
    }
    text
}

impl TryFrom<Vec<u8>> for FilePath {
    type Error = &'static str;

    fn try_from(bytes: Vec<u8>) -> Result<Self, Self::Error> {
        Self::new(&bytes).ok_or("a path is not plain and absolute")
    }
}

impl fmt::Display for FilePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&printable(&self.0))
    }
}

impl fmt::Debug for FilePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
