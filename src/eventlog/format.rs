//! The format of the page-level log, which `log` writes and `simulate` reads.

use crate::plan::path::printable;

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
    pub(crate) const ALL: [Self; 6] =
        [Self::Read, Self::Readahead, Self::Fault, Self::Write, Self::Punch, Self::Evict];

    pub(crate) fn name(self) -> &'static str {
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

/// Makes one cell of a name. It escapes every separator that a reader of CSV might choose, and a
/// first character that would make a spreadsheet treat the cell as a formula.
pub fn escape_cell(name: &[u8]) -> String {
    let text = printable(name);
    let mut cell = String::with_capacity(text.len());
    for c in text.chars() {
        let starts_formula =
            cell.is_empty() && (matches!(c, '=' | '+' | '-' | '@' | '\'') || c.is_whitespace());
        if starts_formula || matches!(c, ',' | ';' | '"') {
            for byte in c.encode_utf8(&mut [0; 4]).bytes() {
                cell += &format!("\\x{byte:02x}");
            }
        } else {
            cell.push(c);
        }
    }
    cell
}
