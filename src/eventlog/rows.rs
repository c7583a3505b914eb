//! Turns events, in order of time, into the log's rows.

use super::Totals;
use super::names::Names;
use super::points::{Record, What};
use crate::eventlog::format::{HEADER, Op};
use crate::host::Host;
use crate::host::lookup::FileKey;
use crate::host::volume::Volumes;
use crate::plan::pages::{Pages, length};
use anyhow::Result;
use std::collections::HashMap;
use std::fs::File;
use std::io::{BufWriter, Write};

const MAX_READERS: usize = 4096;
const LONGEST_JOINED: u64 = 1 << 16;

pub struct Rows {
    output: BufWriter<File>,
    totals: Totals,
    /// Held back, since the next event may carry it on.
    last: Option<Row>,
    /// Each thread's latest read.
    reads: HashMap<i32, (FileKey, Pages)>,
}

struct Row {
    time_ns: u64,
    op: Op,
    file: FileKey,
    pages: Pages,
    pid: i32,
    names: String,
}

impl Rows {
    pub fn new(output: File) -> Result<Self> {
        let mut output = BufWriter::with_capacity(1 << 16, output);
        writeln!(output, "{HEADER}")?;
        Ok(Self { output, totals: Totals::default(), last: None, reads: HashMap::new() })
    }

    pub fn add(
        &mut self,
        record: Record,
        names: &mut Names,
        host: &Host,
        volumes: &Volumes,
    ) -> Result<()> {
        let Record { time_ns, pid, what } = record;
        let (op, file, mut pages) = match what {
            What::Pages { op, file, pages } => (op, file, pages),
            What::Command(command) => {
                names.rename(pid, &command);
                return Ok(());
            }
            What::Lost(events) => {
                self.write_last()?;
                self.totals.lost += events;
                return Ok(());
            }
        };
        if op == Op::Read && self.repeats_a_read(pid, file, &pages) {
            return Ok(());
        }
        // The kernel reports these a page or a folio at a time.
        let is_piecemeal = matches!(op, Op::Readahead | Op::Evict | Op::Write);
        if let Some(last) =
            self.last.as_mut().filter(|last| is_piecemeal && length(&last.pages) < LONGEST_JOINED)
            && (last.op, last.file, last.pid, last.pages.end) == (op, file, pid, pages.start)
        {
            last.pages.end = pages.end;
            return Ok(());
        }
        let named = names.file(file, pid, host, volumes);
        match (op, &mut named.pages) {
            (Op::Write, Some(size)) => *size = pages.end.max(*size),
            // A read is reported as long as its buffer.
            (Op::Read | Op::Fault, Some(size)) => {
                pages.end = pages.end.min((pages.start + 1).max(*size))
            }
            _ => {}
        }
        let path = named.path.clone();
        let names = format!("{},{path}", names.command(pid, host));
        self.write_last()?;
        self.last =
            Some(Row { time_ns, op, file, pages, pid, names }).filter(|row| !row.pages.is_empty());
        Ok(())
    }

    /// A long read is reported again, from where it has got to, for each batch of its pages.
    fn repeats_a_read(&mut self, pid: i32, file: FileKey, pages: &Pages) -> bool {
        if self.reads.len() > MAX_READERS {
            self.reads.clear();
        }
        let earlier = self.reads.insert(pid, (file, pages.clone()));
        earlier.is_some_and(|(same, begun)| {
            same == file && begun.end == pages.end && begun.start < pages.start
        })
    }

    pub fn flush(&mut self) -> Result<()> {
        self.write_last()?;
        Ok(self.output.flush()?)
    }

    pub fn finish(mut self) -> Result<Totals> {
        self.flush().map(|()| self.totals)
    }

    fn write_last(&mut self) -> Result<()> {
        let Some(Row { time_ns, op, file: ((major, minor), inode), pages, pid, names }) =
            self.last.take()
        else {
            return Ok(());
        };
        self.totals.rows += 1;
        let (seq, op, device) =
            (self.totals.rows + self.totals.lost, op.name(), rustix::fs::makedev(major, minor));
        Ok(writeln!(
            self.output,
            "{seq},{time_ns},{op},{device},{inode},{},{},{pid},{names}",
            pages.start,
            length(&pages)
        )?)
    }
}
