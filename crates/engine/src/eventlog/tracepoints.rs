//! Which tracepoints make up the log, and what their fields mean.

use super::buffer::{BufferEntry, TraceField};
use super::format::PageOp;
use super::instance::TraceInstance;
use anyhow::{Context, Result, ensure};
use linux::Host;
use linux::files::lookup::Resolver;
use linux::files::status::FileKey;
use linux::mounts::volume::Volumes;
use linux::sys::mapping::machine_page;
use model::units::{Bytes, MAX_PAGES, PAGE_SIZE, PageRange};
use std::collections::HashMap;

/// Inside the kernel, a device number is the major number above this many bits of minor number.
pub(crate) const MINOR_BITS: u32 = 20;
const GET_PAGES: &str = "filemap/mm_filemap_get_pages";
const ADD_TO_CACHE: &str = "filemap/mm_filemap_add_to_page_cache";

/// How two fields of an event give a range of its file.
#[derive(Clone, Copy)]
enum RangeEncoding {
    /// The first and the last page, in the machine's own page size.
    Pages,
    /// The first page and the order of a folio.
    Folio,
    /// An offset and a length.
    Bytes,
    /// The first and the last block of the file system's size.
    Blocks,
    /// The file's new size, twice. The range is all that lies past it.
    PastSize,
}

/// Each tracepoint with the names of four fields: the device, the inode, and two for the range.
#[rustfmt::skip]
const PAGE_TRACEPOINTS: [(&str, PageOp, RangeEncoding, [&str; 4]); 11] = {
    use PageOp::{Evict, Fault, Punch, Read, Readahead, Write};
    use RangeEncoding::{Blocks, Bytes, Folio, Pages, PastSize};
    [
        (GET_PAGES, Read, Pages, ["s_dev", "i_ino", "index", "last_index"]),
        ("filemap/mm_filemap_map_pages", Fault, Pages, ["s_dev", "i_ino", "index", "last_index"]),
        ("filemap/mm_filemap_fault", Fault, Pages, ["s_dev", "i_ino", "index", "index"]),
        (ADD_TO_CACHE, Readahead, Folio, ["s_dev", "i_ino", "index", "order"]),
        ("filemap/mm_filemap_delete_from_page_cache", Evict, Folio, ["s_dev", "i_ino", "index", "order"]),
        ("ext4/ext4_da_write_begin", Write, Bytes, ["dev", "ino", "pos", "len"]),
        ("ext4/ext4_write_begin", Write, Bytes, ["dev", "ino", "pos", "len"]),
        ("ext4/ext4_ext_remove_space", Punch, Blocks, ["dev", "ino", "start", "end"]),
        ("xfs/xfs_file_buffered_write", Write, Bytes, ["dev", "ino", "offset", "count"]),
        ("xfs/xfs_itruncate_extents_start", Punch, PastSize, ["dev", "ino", "new_size", "new_size"]),
        ("f2fs/f2fs_write_begin", Write, Bytes, ["dev", "ino", "pos", "len"]),
    ]
};

/// Each tracepoint with the name of the field that holds a thread's new command.
const COMMAND_TRACEPOINTS: [(&str, &str); 2] =
    [("task/task_newtask", "comm"), ("task/task_rename", "newcomm")];

pub(crate) struct TraceEvent {
    pub time_ns: u64,
    pub pid: i32,
    pub kind: TraceEventKind,
}

pub(crate) enum TraceEventKind {
    Pages(PageEvent),
    /// The thread has this command from now on.
    Command(Vec<u8>),
    /// The buffer overflowed, and this many events were lost.
    Lost(u64),
}

pub(crate) struct PageEvent {
    pub op: PageOp,
    pub file: FileKey,
    pub pages: PageRange,
}

/// How to decode the events of one tracepoint.
enum EventDecoder {
    Pages { op: PageOp, encoding: RangeEncoding, fields: [TraceField; 4] },
    Command { pid: TraceField, command: TraceField },
}

/// What tracefs says of one tracepoint.
struct TracepointFormat {
    id: u64,
    text: String,
}

pub(crate) struct Tracepoints {
    /// Every event has this field, which holds the id of its tracepoint.
    common_type: TraceField,
    common_pid: TraceField,
    decoders: HashMap<u64, EventDecoder>,
    /// The block size of each traced file system, by its major and minor number.
    block_sizes: HashMap<(u32, u32), Bytes>,
    reports_hits: bool,
}

impl Tracepoints {
    /// Turns on the tracepoints for commands. Those for pages wait for `enable`.
    pub fn new(instance: &TraceInstance) -> Result<Self> {
        let (common_type, common_pid) = TracepointFormat::read(instance, ADD_TO_CACHE)
            .and_then(|format| format.field("common_type").zip(format.field("common_pid")))
            .context("this kernel has no tracepoints in its page cache")?;
        let reports_hits = TracepointFormat::read(instance, GET_PAGES).is_some();
        if !reports_hits {
            log::warn!(
                "this kernel reports no cache hits (Linux 6.12 does), so each page that it reads in is logged as `read`: \
                 the log depends on this machine's memory and readahead, and has no faults"
            );
        }
        let mut decoders = HashMap::new();
        for (tracepoint, command_field) in COMMAND_TRACEPOINTS {
            let Some(format) = TracepointFormat::read(instance, tracepoint) else { continue };
            let Some(command) = format.field(command_field) else { continue };
            let pid = format.field("pid").unwrap_or(common_pid);
            decoders.insert(format.id, EventDecoder::Command { pid, command });
            instance.set(&format!("events/{tracepoint}/enable"), "1")?;
        }
        Ok(Self { common_type, common_pid, decoders, block_sizes: HashMap::new(), reports_hits })
    }

    /// Adds these volumes to those that are traced, and warns of events that they cannot give.
    pub fn enable(
        &mut self,
        instance: &TraceInstance,
        host: &Host,
        volumes: &Volumes,
    ) -> Result<()> {
        for volume in volumes.iter() {
            let stats = Resolver::new(host)
                .enter(volume)
                .and_then(|entered| Ok(rustix::fs::fstatvfs(entered.top())?));
            let block_size = stats.map_or(PAGE_SIZE, |stats| Bytes(stats.f_frsize));
            self.block_sizes.insert(volume.number, block_size);
        }
        if self.block_sizes.is_empty() {
            return Ok(());
        }
        let enabled = self.enable_page_tracepoints(instance)?;
        ensure!(!enabled.is_empty(), "the tracepoints' fields are not understood");
        for volume in volumes.iter() {
            // Only a file system's own tracepoints report these.
            for needed in [PageOp::Write, PageOp::Punch] {
                if !enabled.iter().any(|(name, op)| *op == needed && name.starts_with(&volume.kind))
                {
                    log::warn!("no `{}` events can be had on {}", needed.name(), volume.kind);
                }
            }
        }
        Ok(())
    }

    /// Returns those that this kernel has, with all the fields that we need.
    fn enable_page_tracepoints(
        &mut self,
        instance: &TraceInstance,
    ) -> Result<Vec<(&'static str, PageOp)>> {
        let mut enabled = Vec::new();
        for (tracepoint, mut op, encoding, field_names) in PAGE_TRACEPOINTS {
            let Some(format) = TracepointFormat::read(instance, tracepoint) else { continue };
            let Some(fields) = format.fields(field_names) else { continue };
            let filter = self.device_filter(field_names[0]);
            instance.set(&format!("events/{tracepoint}/filter"), &filter)?;
            instance.set(&format!("events/{tracepoint}/enable"), "1")?;
            if tracepoint == ADD_TO_CACHE && !self.reports_hits {
                op = PageOp::Read;
            }
            self.decoders.insert(format.id, EventDecoder::Pages { op, encoding, fields });
            enabled.push((tracepoint, op));
        }
        Ok(enabled)
    }

    /// An event filter that passes the traced file systems only.
    fn device_filter(&self, device_field: &str) -> String {
        let devices = self.block_sizes.keys().map(|(major, minor)| major << MINOR_BITS | minor);
        let terms: Vec<_> = devices.map(|device| format!("{device_field} == {device}")).collect();
        terms.join(" || ")
    }

    /// None for an event that is cut short, or that we did not ask for.
    pub fn decode(&self, entry: BufferEntry) -> Option<TraceEvent> {
        match entry {
            BufferEntry::Event { time_ns, data } => self.decode_event(time_ns, data),
            BufferEntry::Lost { time_ns, events } => {
                Some(TraceEvent { time_ns, pid: 0, kind: TraceEventKind::Lost(events) })
            }
        }
    }

    fn decode_event(&self, time_ns: u64, data: &[u8]) -> Option<TraceEvent> {
        let (pid_field, kind) = match *self.decoders.get(&self.common_type.number(data)?)? {
            EventDecoder::Command { pid, command } => {
                let command = command.bytes(data)?.split(|&byte| byte == 0).next()?;
                (pid, TraceEventKind::Command(command.into()))
            }
            EventDecoder::Pages { op, encoding, fields } => {
                let [device, inode, first, second] = fields.map(|field| field.number(data));
                let device = u32::try_from(device?).ok()?;
                let device = (device >> MINOR_BITS, device % (1 << MINOR_BITS));
                let pages = encoding.decode(first?, second?, *self.block_sizes.get(&device)?);
                let event = PageEvent { op, file: (device, inode?), pages };
                (self.common_pid, TraceEventKind::Pages(event))
            }
        };
        let pid = u32::try_from(pid_field.number(data)?).ok()?.cast_signed();
        Some(TraceEvent { time_ns, pid, kind })
    }
}

impl RangeEncoding {
    fn decode(self, first: u64, second: u64, block_size: Bytes) -> PageRange {
        let native_page = PAGE_SIZE * machine_page().0;
        let (unit, end) = match self {
            Self::Pages => (native_page, second.saturating_add(1)),
            Self::Folio => (native_page, first.saturating_add(1 << second.min(32))),
            Self::Bytes => (Bytes(1), first.saturating_add(second)),
            Self::Blocks => (block_size, second.saturating_add(1)),
            Self::PastSize => return PageRange::new(Bytes(first).pages_ceil(), MAX_PAGES),
        };
        PageRange::new((unit * first).pages_floor(), (unit * end).pages_ceil())
    }
}

impl TracepointFormat {
    /// None if this kernel lacks the tracepoint.
    fn read(instance: &TraceInstance, tracepoint: &str) -> Option<Self> {
        let read = |file| instance.dir.text(&format!("events/{tracepoint}/{file}"));
        Some(Self { id: read("id")?.parse().ok()?, text: read("format")? })
    }

    fn field(&self, name: &str) -> Option<TraceField> {
        TraceField::find(&self.text, name)
    }

    fn fields(&self, names: [&str; 4]) -> Option<[TraceField; 4]> {
        let [device, inode, first, second] = names.map(|name| self.field(name));
        Some([device?, inode?, first?, second?])
    }
}
