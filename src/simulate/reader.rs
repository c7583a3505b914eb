//! Reads the log, also after a spreadsheet or an editor has saved it.

use crate::eventlog::format::Op;
use crate::plan::pages::{PAGE_LIMIT, Pages};
use crate::plan::path::printable;
use anyhow::{Context, Result, anyhow, bail, ensure};
use csv_core::{ReadRecordResult, ReaderBuilder};
use std::io::{BufRead, BufReader, Read};

const LONGEST_ROW: usize = 64 << 10;
const MAX_COLUMNS: usize = 1024;
const MAX_TITLE_LINES: u64 = 20;
/// 64 GiB in one access. Other rows are not gone through page by page.
const MAX_COUNT: u64 = 1 << 24;
const NEEDED: [&str; 3] = ["op", "ino", "page"];
const NAMES: [&str; 8] = ["op", "ino", "page", "count", "dev", "pid", "seq", "path"];

#[derive(Clone, Copy)]
enum Column {
    Op,
    Ino,
    Page,
    Count,
    Dev,
    Pid,
    Seq,
    Path,
}

pub struct Row<'a> {
    pub op: Op,
    /// Only ever compared, so any spelling will do.
    pub device: &'a [u8],
    pub inode: u64,
    pub pages: Pages,
    pub pid: u64,
    pub path: &'a [u8],
}

pub struct Reader<R> {
    input: BufReader<R>,
    parser: csv_core::Reader,
    /// Where each of `NAMES` is.
    columns: [Option<usize>; NAMES.len()],
    cells: Vec<u8>,
    ends: Vec<usize>,
    width: usize,
    header_line: u64,
    line: u64,
    last_seq: Option<u64>,
    pub rows: u64,
    pub lost_events: u64,
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Result<Self> {
        let mut input = BufReader::with_capacity(1 << 16, input);
        let is_wide = matches!(input.fill_buf()?, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
        ensure!(!is_wide, "line 1: it is UTF-16 text; save it as CSV in UTF-8");
        let (header_line, separator, columns) = find_header(&mut input)?;
        Ok(Self {
            input,
            parser: ReaderBuilder::new().delimiter(separator).build(),
            columns,
            cells: vec![0; LONGEST_ROW],
            ends: vec![0; MAX_COLUMNS],
            width: 0,
            header_line,
            line: header_line,
            last_seq: None,
            rows: 0,
            lost_events: 0,
        })
    }

    pub fn next_row(&mut self) -> Result<Option<Row<'_>>> {
        loop {
            if !self.read_cells()? {
                return Ok(None);
            }
            if !self.cells[..self.ends[self.width - 1]].trim_ascii().is_empty() {
                break;
            }
        }
        self.rows += 1;
        // It is only advice, so a spreadsheet's mangling of it must not stop the run.
        let seq = whole_number(self.cell(Column::Seq));
        let gap = seq
            .zip(self.last_seq)
            .map_or(0, |(now, last)| now.saturating_sub(last).saturating_sub(1));
        (self.last_seq, self.lost_events) = (seq, self.lost_events.saturating_add(gap));
        self.parse().map(Some).with_context(|| format!("line {}", self.line))
    }

    fn parse(&self) -> Result<Row<'_>> {
        let typed = self.cell(Column::Op);
        let op = Op::ALL.into_iter().find(|op| typed.eq_ignore_ascii_case(op.name().as_bytes()));
        let op = op.ok_or_else(|| {
            anyhow!(
                "`op` is `{}`, but must be one of {}",
                shown(typed),
                Op::ALL.map(Op::name).join(", ")
            )
        })?;
        let (inode, first) = (self.number(Column::Ino, None)?, self.number(Column::Page, None)?);
        let count = self.number(Column::Count, Some(1))?;
        ensure!(first < PAGE_LIMIT, "`page` is past the limit of {PAGE_LIMIT}");
        ensure!(count <= MAX_COUNT || !op.is_access(), "`count` is past the limit of {MAX_COUNT}");
        let pages = first..first.saturating_add(count).min(PAGE_LIMIT);
        let pid = whole_number(self.cell(Column::Pid)).unwrap_or(0);
        Ok(Row {
            op,
            device: self.cell(Column::Dev),
            inode,
            pages,
            pid,
            path: self.cell(Column::Path),
        })
    }

    fn cell(&self, column: Column) -> &[u8] {
        match self.columns[column as usize] {
            Some(0) => self.cells[..self.ends[0]].trim_ascii(),
            Some(at) if at < self.width => {
                self.cells[self.ends[at - 1]..self.ends[at]].trim_ascii()
            }
            _ => &[],
        }
    }

    fn number(&self, column: Column, if_empty: Option<u64>) -> Result<u64> {
        let (name, typed) = (NAMES[column as usize], self.cell(column));
        match whole_number(typed).or(if_empty.filter(|_| typed.is_empty())) {
            Some(number) => Ok(number),
            None if typed.is_empty() => bail!("`{name}` is missing"),
            None if typed.windows(2).any(|pair| pair.eq_ignore_ascii_case(b"e+")) => {
                bail!(
                    "`{name}` is `{}`: a spreadsheet has rounded it, so format that column as text",
                    shown(typed)
                )
            }
            None => bail!(
                "`{name}` is `{}`, but must be a whole number from 0 to {}",
                shown(typed),
                u64::MAX
            ),
        }
    }

    /// False at the end.
    fn read_cells(&mut self) -> Result<bool> {
        let (mut bytes, mut width, mut begun) = (0, 0, false);
        loop {
            let input = self.input.fill_buf()?;
            if !begun {
                let blank = input.iter().take_while(|byte| matches!(byte, b'\r' | b'\n'));
                self.line = self.header_line
                    + self.parser.line()
                    + blank.clone().filter(|&&byte| byte == b'\n').count() as u64;
                begun = blank.count() < input.len();
            }
            let (result, read, written, ended) =
                self.parser.read_record(input, &mut self.cells[bytes..], &mut self.ends[width..]);
            self.input.consume(read);
            (bytes, width) = (bytes + written, width + ended);
            match result {
                ReadRecordResult::InputEmpty => {}
                ReadRecordResult::End => return Ok(false),
                ReadRecordResult::Record => break,
                ReadRecordResult::OutputFull => bail!(
                    "line {}: the row is past the limit of {LONGEST_ROW} bytes; is a quote left open?",
                    self.line
                ),
                ReadRecordResult::OutputEndsFull => {
                    bail!("line {}: the row is past the limit of {MAX_COLUMNS} columns", self.line)
                }
            }
        }
        self.width = width;
        let lines = self.header_line + self.parser.line() - self.line;
        let swallows_rows =
            lines > 1 || !self.cells[..bytes].is_empty() && self.cells[bytes - 1] == b'\n';
        ensure!(!swallows_rows, "line {}: a quote is left open", self.line);
        Ok(true)
    }
}

/// The header's line, its separator, and where the columns are. It may follow a title.
fn find_header(input: &mut impl BufRead) -> Result<(u64, u8, [Option<usize>; NAMES.len()])> {
    let mut nearest = None;
    for line in 1..=MAX_TITLE_LINES {
        let text = read_line(input)?;
        ensure!(
            text.len() < LONGEST_ROW,
            "line {line}: it is past the limit of {LONGEST_ROW} bytes"
        );
        let text = String::from_utf8_lossy(&text);
        for separator in [b',', b';', b'\t'] {
            let is_padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\u{feff}');
            let titles: Vec<_> = text
                .split(char::from(separator))
                .map(|title| title.trim_matches(is_padding).to_lowercase())
                .collect();
            let missing: Vec<_> = NEEDED
                .into_iter()
                .filter(|name| !titles.iter().any(|title| title == name))
                .collect();
            if missing.is_empty() {
                let twice = NAMES
                    .iter()
                    .find(|name| titles.iter().filter(|title| title == name).count() > 1);
                twice.map_or(Ok(()), |name| {
                    Err(anyhow!("line {line}: two columns are called `{name}`"))
                })?;
                return Ok((
                    line,
                    separator,
                    NAMES.map(|name| titles.iter().position(|title| title == name)),
                ));
            }
            if missing.len() < NEEDED.len() {
                nearest.get_or_insert(format!(
                    "line {line}: the header has no column `{}`",
                    missing.join("` or `")
                ));
            }
        }
    }
    bail!(
        nearest
            .unwrap_or("line 1: there is no header with the columns `op`, `ino` and `page`".into())
    )
}

/// Takes a line, whether it ends in LF, CRLF or CR.
fn read_line(input: &mut impl BufRead) -> Result<Vec<u8>> {
    let mut line = Vec::new();
    while let Some(&byte) = input.fill_buf()?.first().filter(|_| line.len() < LONGEST_ROW) {
        input.consume(1);
        match byte {
            b'\r' if input.fill_buf()?.first() == Some(&b'\n') => {}
            b'\r' | b'\n' => break,
            _ => line.push(byte),
        }
    }
    Ok(line)
}

fn whole_number(text: &[u8]) -> Option<u64> {
    // Some programs write every number with a decimal point.
    let digits = text.strip_suffix(b".0").unwrap_or(text);
    let add = |number: u64, &digit: &u8| {
        number
            .checked_mul(10)?
            .checked_add(u64::from(Some(digit.wrapping_sub(b'0')).filter(|&d| d < 10)?))
    };
    digits.iter().try_fold(0, add).filter(|_| !digits.is_empty())
}

fn shown(typed: &[u8]) -> String {
    printable(&typed[..typed.len().min(40)])
}
