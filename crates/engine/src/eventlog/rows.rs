//! Turns events, in order of time, into the log's rows.

use super::EventTotals;
use super::format::{HEADER, PageOp};
use super::names::NameCache;
use super::tracepoints::{PageEvent, TraceEvent, TraceEventKind};
use anyhow::Result;
use linux::Host;
use linux::files::status::FileKey;
use linux::mounts::volume::Volumes;
use model::units::{PageRange, Pages};
use std::collections::HashMap;
use std::fs::File;
use std::io::{BufWriter, Write};

const MAX_READING_THREADS: usize = 4096;
/// No further event is merged into a row of this length.
const MAX_MERGED: Pages = Pages(1 << 16);

pub(crate) struct RowWriter {
    output: BufWriter<File>,
    totals: EventTotals,
    /// The latest row is held back, since the next event may continue it.
    pending: Option<PendingRow>,
    /// Each thread's latest read.
    last_reads: HashMap<i32, (FileKey, PageRange)>,
}

struct PendingRow {
    time_ns: u64,
    pid: i32,
    event: PageEvent,
    command: String,
    path: String,
}

impl RowWriter {
    pub fn new(output: File) -> Result<Self> {
        let mut output = BufWriter::with_capacity(1 << 16, output);
        writeln!(output, "{HEADER}")?;
        let totals = EventTotals::default();
        Ok(Self { output, totals, pending: None, last_reads: HashMap::new() })
    }

    pub fn add(
        &mut self,
        TraceEvent { time_ns, pid, kind }: TraceEvent,
        names: &mut NameCache,
        host: &Host,
        volumes: &Volumes,
    ) -> Result<()> {
        match kind {
            TraceEventKind::Command(command) => names.set_command(pid, &command),
            TraceEventKind::Lost(count) => {
                self.write_pending()?;
                self.totals.lost += count;
            }
            TraceEventKind::Pages(mut event) => {
                if self.repeats_last_read(pid, &event) || self.merge_into_pending(pid, &event) {
                    return Ok(());
                }
                let file = names.file(event.file, pid, host, volumes);
                if let Some(size) = &mut file.size {
                    reconcile_with_size(&mut event, size);
                }
                let path = file.path.clone();
                let command = names.command(pid, host).to_owned();
                self.write_pending()?;
                if !event.pages.is_empty() {
                    self.pending = Some(PendingRow { time_ns, pid, event, command, path });
                }
            }
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Result<()> {
        self.write_pending()?;
        Ok(self.output.flush()?)
    }

    pub fn finish(mut self) -> Result<EventTotals> {
        self.flush()?;
        Ok(self.totals)
    }

    /// The kernel reports what is left of a long read again for each batch of its pages.
    fn repeats_last_read(&mut self, pid: i32, event: &PageEvent) -> bool {
        if event.op != PageOp::Read {
            return false;
        }
        if self.last_reads.len() > MAX_READING_THREADS {
            self.last_reads.clear();
        }
        let Some((file, pages)) = self.last_reads.insert(pid, (event.file, event.pages)) else {
            return false;
        };
        file == event.file && pages.end == event.pages.end && pages.start < event.pages.start
    }

    /// Extends the pending row if the event continues it, and returns whether it did.
    fn merge_into_pending(&mut self, pid: i32, event: &PageEvent) -> bool {
        // The kernel reports these operations one page or one folio at a time.
        if !matches!(event.op, PageOp::Readahead | PageOp::Evict | PageOp::Write) {
            return false;
        }
        let Some(row) = &mut self.pending else { return false };
        let can_merge = (row.pid, row.event.op, row.event.file) == (pid, event.op, event.file)
            && row.event.pages.end == event.pages.start
            && row.event.pages.len() < MAX_MERGED;
        if can_merge {
            row.event.pages.end = event.pages.end;
        }
        can_merge
    }

    fn write_pending(&mut self) -> Result<()> {
        let Some(PendingRow { time_ns, pid, event, command, path }) = self.pending.take() else {
            return Ok(());
        };
        self.totals.rows += 1;
        let seq = self.totals.rows + self.totals.lost;
        let ((major, minor), inode) = event.file;
        let device = rustix::fs::makedev(major, minor);
        let (op, page, count) = (event.op.name(), event.pages.start, event.pages.len());
        writeln!(
            self.output,
            "{seq},{time_ns},{op},{device},{inode},{page},{count},{pid},{command},{path}"
        )?;
        Ok(())
    }
}

/// A write can grow the file. A read is reported with the length of the program's buffer, so it
/// is cut off at the end of the file, though never to less than one page.
fn reconcile_with_size(event: &mut PageEvent, size: &mut Pages) {
    let pages = &mut event.pages;
    match event.op {
        PageOp::Write => *size = pages.end.max(*size),
        PageOp::Read | PageOp::Fault => {
            pages.end = pages.end.min((pages.start + Pages::ONE).max(*size));
        }
        PageOp::Readahead | PageOp::Punch | PageOp::Evict => {}
    }
}
