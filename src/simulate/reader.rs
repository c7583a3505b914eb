//! Reads the CSV log, also after a spreadsheet or an editor has saved it.

use anyhow::{Context, Result, bail, ensure};
use csv_core::{ReadRecordResult, ReaderBuilder};
use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};
use engine::eventlog::format::PageOp;
use model::plan::path::printable;
use model::units::{MAX_PAGES, PageRange, Pages};
use std::cell::Cell;
use std::io::{BufRead, BufReader, Read};

const MAX_ROW_BYTES: usize = 64 << 10;
const MAX_COLUMNS: usize = 1024;
/// A title may come before the header.
const MAX_HEADER_LINE: u64 = 20;
/// The longest access, 64 GiB. Other rows need no limit, since only accesses are simulated page by
/// page.
const MAX_ACCESS: Pages = Pages(1 << 24);
/// How much of a bad cell an error message quotes.
const MAX_EXCERPT_BYTES: usize = 40;
const SEPARATORS: [u8; 3] = [b',', b';', b'\t'];
const REQUIRED_COLUMNS: [&str; 3] = ["op", "ino", "page"];
/// In the order of `LogColumn`.
const COLUMN_NAMES: [&str; 8] = ["op", "ino", "page", "count", "dev", "pid", "seq", "path"];

type DecodedInput<R> = BufReader<DecodeReaderBytes<R, Vec<u8>>>;

#[derive(Clone, Copy)]
enum LogColumn {
    Op,
    Ino,
    Page,
    Count,
    Dev,
    Pid,
    Seq,
    Path,
}

pub struct LogRow<'a> {
    pub op: PageOp,
    /// The device is only compared with those of other rows, so any spelling will do.
    pub device: &'a [u8],
    pub inode: u64,
    /// The pages that were accessed. For a fault-around window, this is only the page that is taken
    /// to have faulted.
    pub pages: PageRange,
    /// Where the row's whole range ends.
    pub end: Pages,
    pub pid: u64,
    /// As the cell has it: escaped, and with any spaces at its end, which may belong to the name.
    pub path: &'a [u8],
}

struct LogHeader {
    line: u64,
    separator: u8,
    /// Where each of `COLUMN_NAMES` is in a row.
    positions: [Option<usize>; COLUMN_NAMES.len()],
}

pub struct LogReader<R> {
    input: DecodedInput<R>,
    parser: csv_core::Reader,
    header: LogHeader,
    /// The cells of the current row, with nothing between them.
    cells: Vec<u8>,
    /// Where each cell ends in `cells`. The first `cell_count` are valid.
    cell_ends: Vec<usize>,
    cell_count: usize,
    /// The line on which the current row begins.
    line: u64,
    last_seq: Option<u64>,
    has_warned: [Cell<bool>; COLUMN_NAMES.len()],
    pub rows: u64,
    pub lost_events: u64,
}

/// Drops a byte order mark, and turns UTF-16 into UTF-8. Other bytes pass through unchanged,
/// because a file's name need not be valid UTF-8.
pub(super) fn decode<R: Read>(input: R) -> DecodedInput<R> {
    let decoder = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input);
    BufReader::with_capacity(1 << 16, decoder)
}

impl<R: Read> LogReader<R> {
    pub fn new(input: R) -> Result<Self> {
        let mut input = decode(input);
        let header = find_header(&mut input)?;
        Ok(Self {
            input,
            parser: ReaderBuilder::new().delimiter(header.separator).build(),
            line: header.line,
            header,
            cells: vec![0; MAX_ROW_BYTES],
            cell_ends: vec![0; MAX_COLUMNS],
            cell_count: 0,
            last_seq: None,
            has_warned: Default::default(),
            rows: 0,
            lost_events: 0,
        })
    }

    /// Skips blank rows.
    pub fn next_row(&mut self) -> Result<Option<LogRow<'_>>> {
        while self.read_cells()? {
            if self.all_cells().trim_ascii().is_empty() {
                continue;
            }
            self.rows += 1;
            self.count_lost_events();
            return self.parse_row().map(Some).with_context(|| format!("line {}", self.line));
        }
        Ok(None)
    }

    pub(super) fn has_paths(&self) -> bool {
        self.header.positions[LogColumn::Path as usize].is_some()
    }

    /// A row whose `seq` cannot be read is taken to follow the one before it.
    fn count_lost_events(&mut self) {
        let expected = self.last_seq.map(|last| last.saturating_add(1));
        let seq = self.optional_number(LogColumn::Seq);
        if let (Some(seq), Some(expected)) = (seq, expected) {
            self.lost_events = self.lost_events.saturating_add(seq.saturating_sub(expected));
        }
        self.last_seq = seq.or(expected);
    }

    /// For a column that a log need not have. A cell that was mangled is warned of, once.
    fn optional_number(&self, column: LogColumn) -> Option<u64> {
        let number = parse_number(self.cell(column));
        if number.is_none()
            && !self.cell(column).is_empty()
            && !self.has_warned[column as usize].replace(true)
            && let Err(error) = self.number(column)
        {
            log::warn!("line {}: {error}; such cells are taken to be empty", self.line);
        }
        number
    }

    fn parse_row(&self) -> Result<LogRow<'_>> {
        let op = self.op()?;
        let inode = self.number(LogColumn::Ino)?;
        let start = Pages(self.number(LogColumn::Page)?);
        let count = match self.cell(LogColumn::Count) {
            [] => Pages::ONE,
            _ => Pages(self.number(LogColumn::Count)?),
        };
        ensure!(start < MAX_PAGES, "`page` is past the limit of {MAX_PAGES}");
        ensure!(
            count <= MAX_ACCESS || !op.is_access(),
            "`count` is past the limit of {MAX_ACCESS}"
        );
        let end = (start + count).min(MAX_PAGES);
        let mut pages = PageRange::new(start, end);
        if op == PageOp::Fault && !pages.is_empty() {
            // The kernel maps a window's cached pages and reads none. It does not say which one
            // was touched, so the middle one is assumed.
            pages = PageRange::single(start + pages.len() / 2);
        }
        Ok(LogRow {
            op,
            device: self.cell(LogColumn::Dev),
            inode,
            pages,
            end,
            pid: self.optional_number(LogColumn::Pid).unwrap_or(0),
            path: self.padded_cell(LogColumn::Path).trim_ascii_start(),
        })
    }

    fn op(&self) -> Result<PageOp> {
        let text = self.cell(LogColumn::Op);
        let op = PageOp::ALL.into_iter().find(|op| text.eq_ignore_ascii_case(op.name().as_bytes()));
        op.with_context(|| {
            let names = PageOp::ALL.map(PageOp::name).join(", ");
            format!("`op` is `{}`, but must be one of {names}", excerpt(text))
        })
    }

    fn number(&self, column: LogColumn) -> Result<u64> {
        let text = self.cell(column);
        if let Some(number) = parse_number(text) {
            return Ok(number);
        }
        let (name, shown) = (COLUMN_NAMES[column as usize], excerpt(text));
        if text.is_empty() {
            bail!("`{name}` is missing");
        }
        if text.windows(2).any(|pair| pair.eq_ignore_ascii_case(b"e+")) {
            bail!(
                "`{name}` is `{shown}`: a spreadsheet has rounded it, so format that column as text"
            );
        }
        bail!("`{name}` is `{shown}`, but must be a whole number from 0 to {}", u64::MAX)
    }

    fn cell(&self, column: LogColumn) -> &[u8] {
        self.padded_cell(column).trim_ascii()
    }

    /// Empty if the header or this row lacks the column.
    fn padded_cell(&self, column: LogColumn) -> &[u8] {
        match self.header.positions[column as usize] {
            Some(position) if position < self.cell_count => {
                let start = if position == 0 { 0 } else { self.cell_ends[position - 1] };
                &self.cells[start..self.cell_ends[position]]
            }
            _ => &[],
        }
    }

    fn all_cells(&self) -> &[u8] {
        &self.cells[..self.cell_ends[self.cell_count - 1]]
    }

    /// Reads one row into `cells`. Returns false at the end of the log.
    fn read_cells(&mut self) -> Result<bool> {
        let (mut length, mut count) = (0, 0);
        let mut has_begun = false;
        loop {
            let input = self.input.fill_buf()?;
            if !has_begun {
                // The parser skips empty lines, and the row begins after them.
                let empty = input.iter().take_while(|byte| matches!(byte, b'\r' | b'\n'));
                let empty_lines = empty.clone().filter(|&&byte| byte == b'\n').count() as u64;
                self.line = self.header.line + self.parser.line() + empty_lines;
                has_begun = empty.count() < input.len();
            }
            let (cells, cell_ends) = (&mut self.cells[length..], &mut self.cell_ends[count..]);
            let (result, consumed, written, ended) =
                self.parser.read_record(input, cells, cell_ends);
            self.input.consume(consumed);
            length += written;
            count += ended;
            match result {
                ReadRecordResult::InputEmpty => {}
                ReadRecordResult::End => return Ok(false),
                ReadRecordResult::Record => break,
                ReadRecordResult::OutputFull => bail!(
                    "line {}: the row is past the limit of {MAX_ROW_BYTES} bytes; is a quote left open?",
                    self.line
                ),
                ReadRecordResult::OutputEndsFull => {
                    bail!("line {}: the row is past the limit of {MAX_COLUMNS} columns", self.line)
                }
            }
        }
        self.cell_count = count;
        // No cell of a log holds a line break. One that does has taken in the rows after it.
        let lines = self.header.line + self.parser.line() - self.line;
        let has_line_break = lines > 1 || self.all_cells().ends_with(b"\n");
        ensure!(!has_line_break, "line {}: a quote is left open", self.line);
        Ok(true)
    }
}

/// Reads up to the first line that has all required columns, with any of the separators.
fn find_header(input: &mut impl BufRead) -> Result<LogHeader> {
    let mut first_incomplete = None;
    for line in 1..=MAX_HEADER_LINE {
        let bytes = read_line(input)?;
        ensure!(
            bytes.len() < MAX_ROW_BYTES,
            "line {line}: it is past the limit of {MAX_ROW_BYTES} bytes"
        );
        for separator in SEPARATORS {
            let names = column_names(&bytes, separator);
            let is_missing = |required: &&str| !names.iter().any(|name| name == required);
            let missing: Vec<_> = REQUIRED_COLUMNS.into_iter().filter(is_missing).collect();
            if missing.is_empty() {
                return LogHeader::new(line, separator, &names);
            }
            if missing.len() < REQUIRED_COLUMNS.len() && first_incomplete.is_none() {
                first_incomplete = Some((line, missing.join("` or `")));
            }
        }
    }
    match first_incomplete {
        Some((line, missing)) => bail!("line {line}: the header has no column `{missing}`"),
        None => bail!("line 1: there is no header with the columns `op`, `ino` and `page`"),
    }
}

impl LogHeader {
    fn new(line: u64, separator: u8, names: &[String]) -> Result<Self> {
        for known in COLUMN_NAMES {
            let count = names.iter().filter(|name| *name == known).count();
            ensure!(count <= 1, "line {line}: two columns are called `{known}`");
        }
        let positions = COLUMN_NAMES.map(|known| names.iter().position(|name| name == known));
        Ok(Self { line, separator, positions })
    }
}

/// In lower case, without the quotes and the invisible characters around them.
fn column_names(line: &[u8], separator: u8) -> Vec<String> {
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\u{feff}');
    String::from_utf8_lossy(line)
        .split(char::from(separator))
        .map(|name| name.trim_matches(is_padding).to_lowercase())
        .collect()
}

/// Reads a line that ends in LF, CRLF or CR, but no more than `MAX_ROW_BYTES`.
fn read_line(input: &mut impl BufRead) -> Result<Vec<u8>> {
    let mut line = Vec::new();
    while line.len() < MAX_ROW_BYTES {
        let Some(&byte) = input.fill_buf()?.first() else { break };
        input.consume(1);
        match byte {
            b'\r' if input.fill_buf()?.starts_with(b"\n") => {}
            b'\r' | b'\n' => break,
            _ => line.push(byte),
        }
    }
    Ok(line)
}

/// It works on bytes, so that the numbers of a long log need no check for UTF-8.
fn parse_number(text: &[u8]) -> Option<u64> {
    // Some programs write every number with a decimal point.
    let digits = text.strip_suffix(b".0").unwrap_or(text);
    if digits.is_empty() {
        return None;
    }
    let mut number: u64 = 0;
    for &digit in digits {
        if !digit.is_ascii_digit() {
            return None;
        }
        number = number.checked_mul(10)?.checked_add(u64::from(digit - b'0'))?;
    }
    Some(number)
}

fn excerpt(text: &[u8]) -> String {
    printable(&text[..text.len().min(MAX_EXCERPT_BYTES)])
}

#[cfg(test)]
mod tests;
