//! Follows the pages that leave the page cache during a run.
//!
//! A loader may drop each page behind it, and a file may be removed once it has been read. The marks
//! of use go with the pages, often before the sampler has seen them. A tracepoint reports each page
//! as it leaves, and costs nothing while none does.

use crate::clock::Clock;
use crate::eventlog::buffer::TraceField;
use crate::eventlog::tracepoints::MINOR_BITS;
use linux::files::status::FileKey;
use linux::kernel::memory::Memory;
use linux::kernel::{Kernel, KernelDir};
use linux::logging::OrLog;
use linux::sys::mapping::machine_page;
use linux::sys::perf::{self, PerfRecord, PerfStream, SAMPLE};
use model::plan::pages::PageSet;
use model::units::{Bytes, Millis, PageRange};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

const TRACEPOINT: &str = "events/filemap/mm_filemap_delete_from_page_cache";
/// Each CPU costs a buffer of half a MiB.
const MAX_CPUS: usize = 64;
/// Reclaim, or the removal of a large tree, drops far more ranges than this. We then stop listening.
const MAX_RANGES: usize = 20_000;
/// With less memory than this, reclaim causes most drops, and the workload needs the buffers' room.
const MIN_AVAILABLE: Bytes = Bytes::mib(128);
/// Where the trace event begins in a sample: after the header, the time and its own length.
const EVENT_OFFSET: usize = 20;

pub(super) struct DropWatch {
    streams: Vec<PerfStream>,
    /// The device, the inode and the first page.
    fields: [TraceField; 3],
    /// Kernels without large folios have no such field.
    order: Option<TraceField>,
}

/// The ranges that have left the cache, each with the time of its latest page. A file's device is
/// its superblock's.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct DroppedPages {
    by_file: HashMap<FileKey, Vec<(PageRange, Millis)>>,
    ranges: usize,
}

impl DropWatch {
    /// None if memory is short, or if the kernel does not offer the tracepoint to us.
    pub(super) fn start(kernel: &Kernel) -> Option<Self> {
        if Memory::new(kernel).room(kernel).available < MIN_AVAILABLE {
            return None;
        }
        let tracefs = KernelDir::mount("tracefs").or_log("mount tracefs")?;
        let id = tracefs.number(&format!("{TRACEPOINT}/id"))?;
        let format = tracefs.text(&format!("{TRACEPOINT}/format"))?;
        let [device, inode, index, order] =
            ["s_dev", "i_ino", "index", "order"].map(|name| TraceField::find(&format, name));
        let fields = [device?, inode?, index?];
        let open = |cpu| PerfStream::tracepoint(id, cpu).or_log("follow dropped pages");
        let streams = kernel.cpus().into_iter().take(MAX_CPUS).map_while(open).collect();
        Some(Self { streams, fields, order })
    }

    /// One of these polls as readable when its buffer begins to fill.
    pub(super) fn sources(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.streams.iter().map(AsFd::as_fd)
    }

    /// Returns the drops since the last call.
    pub(super) fn read(&mut self, clock: &Clock) -> Vec<(FileKey, PageRange, Millis)> {
        let mut bytes = Vec::new();
        self.streams.iter_mut().for_each(|stream| stream.read_into(&mut bytes));
        let began = Duration::from_micros(clock.timeline().began_us);
        perf::records(&bytes).filter_map(|record| self.decode(record, began)).collect()
    }

    fn decode(&self, record: PerfRecord, began: Duration) -> Option<(FileKey, PageRange, Millis)> {
        let event = record.0.get(EVENT_OFFSET..).filter(|_| record.u32(0) == Some(SAMPLE))?;
        let [device, inode, index] = self.fields.map(|field| field.number(event));
        let order = self.order.and_then(|field| field.number(event)).unwrap_or(0);
        let device = u32::try_from(device?).ok()?;
        let key = ((device >> MINOR_BITS, device % (1 << MINOR_BITS)), inode?);
        let pages =
            PageRange::with_len(machine_page() * index?, machine_page() * (1 << order.min(32)));
        let time = Duration::from_nanos(record.u64(8)?).saturating_sub(began);
        pages.is_valid().then(|| (key, pages, time.into()))
    }
}

impl DroppedPages {
    pub(super) fn add(&mut self, key: FileKey, pages: PageRange, time: Millis) {
        let is_full = self.is_full();
        match self.by_file.get_mut(&key).and_then(|ranges| ranges.last_mut()) {
            Some(last) if last.0.end == pages.start => {
                *last = (PageRange::new(last.0.start, pages.end), time)
            }
            _ if is_full => {}
            _ => {
                self.by_file.entry(key).or_default().push((pages, time));
                self.ranges += 1;
            }
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.ranges >= MAX_RANGES
    }

    /// The pages of a file that have left the cache from `time` on.
    pub(super) fn since(&self, key: &FileKey, time: Millis) -> PageSet {
        let ranges = self.by_file.get(key).into_iter().flatten();
        ranges
            .filter(|(pages, at)| *at >= time && pages.is_valid())
            .map(|(pages, _)| *pages)
            .collect()
    }
}
