//! The vocabulary of the page-level log, which `log` writes and `simulate` reads.

pub const HEADER: &str = "seq,time_ns,op,dev,ino,page,count,pid,comm,path";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read,
    Readahead,
    Fault,
    Write,
    Punch,
    Evict,
}

impl Op {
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

    /// What programs did, as opposed to what the kernel made of it.
    pub fn is_access(self) -> bool {
        matches!(self, Self::Read | Self::Fault | Self::Write)
    }
}

/// A name as one cell, which no choice of separator splits and no spreadsheet takes for a formula.
pub fn cell(name: &[u8]) -> String {
    let text = crate::plan::path::printable(name);
    let mut cell = String::with_capacity(text.len());
    for c in text.chars() {
        let is_active =
            cell.is_empty() && (matches!(c, '=' | '+' | '-' | '@' | '\'') || c.is_whitespace());
        if is_active || matches!(c, ',' | ';' | '"') {
            cell.extend(c.encode_utf8(&mut [0; 4]).bytes().map(|byte| format!("\\x{byte:02x}")));
        } else {
            cell.push(c);
        }
    }
    cell
}
