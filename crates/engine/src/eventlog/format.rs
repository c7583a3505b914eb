//! The format of the page-level log, which `log` writes and `simulate` reads.

use model::plan::path::printable;
use std::borrow::Cow;

pub const HEADER: &str = "seq,time_ns,op,dev,ino,page,count,pid,comm,path";

/// The `op` column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageOp {
    Read,
    Readahead,
    Fault,
    Write,
    Punch,
    Evict,
}

impl PageOp {
    pub const ALL: [Self; 6] =
        [Self::Read, Self::Readahead, Self::Fault, Self::Write, Self::Punch, Self::Evict];

    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Readahead => "readahead",
            Self::Fault => "fault",
            Self::Write => "write",
            Self::Punch => "punch",
            Self::Evict => "evict",
        }
    }

    /// Whether a program used these pages. The other operations only change what is cached.
    pub fn is_access(self) -> bool {
        matches!(self, Self::Read | Self::Fault | Self::Write)
    }
}

/// Makes one cell of a name. It escapes every separator that a reader of CSV might choose, a
/// first character that would make a spreadsheet treat the cell as a formula, and white space at
/// either end, which editors trim.
pub fn escape_cell(name: &[u8]) -> String {
    let text = printable(name);
    let mut cell = String::with_capacity(text.len());
    for (at, c) in text.char_indices() {
        let starts_formula = at == 0 && matches!(c, '=' | '+' | '-' | '@' | '\'');
        let is_at_an_end = at == 0 || at + c.len_utf8() == text.len();
        if starts_formula || (is_at_an_end && c.is_whitespace()) || matches!(c, ',' | ';' | '"') {
            for byte in c.encode_utf8(&mut [0; 4]).bytes() {
                cell += &format!("\\x{byte:02x}");
            }
        } else {
            cell.push(c);
        }
    }
    cell
}

/// Replaces each `\xNN` by that byte, which gives the name back.
pub fn unescape_cell(cell: &[u8]) -> Cow<'_, [u8]> {
    if !cell.contains(&b'\\') {
        return cell.into();
    }
    let (mut name, mut rest) = (Vec::with_capacity(cell.len()), cell);
    while let Some(&first) = rest.first() {
        let (byte, length) = escaped_byte(rest).map_or((first, 1), |byte| (byte, 4));
        name.push(byte);
        rest = &rest[length..];
    }
    name.into()
}

fn escaped_byte(text: &[u8]) -> Option<u8> {
    let &[b'\\', b'x', high, low, ..] = text else { return None };
    let digit = |digit| char::from(digit).to_digit(16);
    (digit(high)? * 16 + digit(low)?).try_into().ok()
}
