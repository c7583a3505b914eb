//! Which tracepoints make up the log, and what their fields mean.

use super::buffer::{Entry, Field};
use super::instance::Instance;
use crate::eventlog::format::Op;
use crate::host::Host;
use crate::host::lookup::{FileKey, Resolver};
use crate::host::volume::Volumes;
use crate::plan::pages::{PAGE_BYTES, PAGE_LIMIT, Pages, pages_in};
use crate::sys::mapping::plan_pages_per_page;
use anyhow::{Result, ensure};
use std::collections::HashMap;

const MINOR_BITS: u32 = 20;
const HITS: &str = "filemap/mm_filemap_get_pages";
const ADDITIONS: &str = "filemap/mm_filemap_add_to_page_cache";

/// How two fields give a range.
#[derive(Clone, Copy)]
enum Span {
    /// The first and the last page of the machine's own size.
    Pages,
    /// The first page and the folio's order.
    Folio,
    Bytes,
    Blocks,
    /// All from a new size on.
    Beyond,
}

#[rustfmt::skip]
const PAGE_POINTS: [(&str, Op, Span, [&str; 4]); 11] = [
    (HITS, Op::Read, Span::Pages, ["s_dev", "i_ino", "index", "last_index"]),
    ("filemap/mm_filemap_map_pages", Op::Fault, Span::Pages, ["s_dev", "i_ino", "index", "last_index"]),
    ("filemap/mm_filemap_fault", Op::Fault, Span::Pages, ["s_dev", "i_ino", "index", "index"]),
    (ADDITIONS, Op::Readahead, Span::Folio, ["s_dev", "i_ino", "index", "order"]),
    ("filemap/mm_filemap_delete_from_page_cache", Op::Evict, Span::Folio, ["s_dev", "i_ino", "index", "order"]),
    ("ext4/ext4_da_write_begin", Op::Write, Span::Bytes, ["dev", "ino", "pos", "len"]),
    ("ext4/ext4_write_begin", Op::Write, Span::Bytes, ["dev", "ino", "pos", "len"]),
    ("ext4/ext4_ext_remove_space", Op::Punch, Span::Blocks, ["dev", "ino", "start", "end"]),
    ("xfs/xfs_file_buffered_write", Op::Write, Span::Bytes, ["dev", "ino", "offset", "count"]),
    ("xfs/xfs_itruncate_extents_start", Op::Punch, Span::Beyond, ["dev", "ino", "new_size", "new_size"]),
    ("f2fs/f2fs_write_begin", Op::Write, Span::Bytes, ["dev", "ino", "pos", "len"]),
];
const NAME_POINTS: [(&str, &str); 2] =
    [("task/task_newtask", "comm"), ("task/task_rename", "newcomm")];

pub struct Record {
    pub time_ns: u64,
    pub pid: i32,
    pub what: What,
}

pub enum What {
    Pages { op: Op, file: FileKey, pages: Pages },
    Command(Vec<u8>),
    Lost(u64),
}

enum Point {
    Pages { op: Op, span: Span, fields: [Field; 4] },
    Command { pid: Field, name: Field },
}

pub struct Points {
    kind: Field,
    pid: Field,
    by_kind: HashMap<u64, Point>,
    block_bytes: HashMap<(u32, u32), u64>,
    sees_hits: bool,
}

impl Points {
    pub fn find(instance: &Instance) -> Result<Self> {
        let common = format(instance, ADDITIONS).and_then(|(_, text)| {
            Field::find(&text, "common_type").zip(Field::find(&text, "common_pid"))
        });
        let Some((kind, pid)) = common else {
            anyhow::bail!("this kernel has no tracepoints in its page cache")
        };
        let sees_hits = format(instance, HITS).is_some();
        if !sees_hits {
            log::warn!(
                "this kernel reports no cache hits (Linux 6.12 does), so each page that it reads in is logged as `read`: \
                 the log depends on this machine's memory and readahead, and has no faults"
            );
        }
        let mut points =
            Self { kind, pid, by_kind: HashMap::new(), block_bytes: HashMap::new(), sees_hits };
        for (point, name) in NAME_POINTS {
            let Some((kind, text)) = format(instance, point) else { continue };
            let Some(name) = Field::find(&text, name) else { continue };
            points.by_kind.insert(
                kind,
                Point::Command { pid: Field::find(&text, "pid").unwrap_or(pid), name },
            );
            instance.set(&format!("events/{point}/enable"), "1")?;
        }
        Ok(points)
    }

    /// Turns on what these volumes need, for them alone, and says what cannot be had.
    pub fn enable(&mut self, instance: &Instance, host: &Host, volumes: &Volumes) -> Result<()> {
        for volume in volumes.iter() {
            let space = Resolver::new(host)
                .enter(volume)
                .and_then(|at| Ok(rustix::fs::fstatvfs(at.top())?));
            self.block_bytes
                .insert(volume.number, space.map_or(PAGE_BYTES, |space| space.f_frsize));
        }
        let mut enabled = Vec::new();
        for (point, op, span, names) in
            PAGE_POINTS.into_iter().filter(|_| !self.block_bytes.is_empty())
        {
            let Some((kind, text)) = format(instance, point) else { continue };
            let [Some(a), Some(b), Some(c), Some(d)] = names.map(|name| Field::find(&text, name))
            else {
                continue;
            };
            let devices = self
                .block_bytes
                .keys()
                .map(|(major, minor)| format!("{} == {}", names[0], major << MINOR_BITS | minor));
            instance.set(
                &format!("events/{point}/filter"),
                &devices.collect::<Vec<_>>().join(" || "),
            )?;
            instance.set(&format!("events/{point}/enable"), "1")?;
            let op = if point == ADDITIONS && !self.sees_hits { Op::Read } else { op };
            self.by_kind.insert(kind, Point::Pages { op, span, fields: [a, b, c, d] });
            enabled.push((point, op));
        }
        ensure!(
            self.block_bytes.is_empty() || !enabled.is_empty(),
            "the tracepoints' fields are not understood"
        );
        for (volume, op) in
            volumes.iter().flat_map(|volume| [(volume, Op::Write), (volume, Op::Punch)])
        {
            if !enabled.iter().any(|(point, has)| *has == op && point.starts_with(&volume.kind)) {
                log::warn!("no `{}` events can be had on {}", op.name(), volume.kind);
            }
        }
        Ok(())
    }

    pub fn decode(&self, entry: Entry) -> Option<Record> {
        let (time_ns, data) = match entry {
            Entry::Event { time_ns, data } => (time_ns, data),
            Entry::Lost { time_ns, events } => {
                return Some(Record { time_ns, pid: 0, what: What::Lost(events) });
            }
        };
        let (pid, what) = match self.by_kind.get(&self.kind.number(data)?)? {
            Point::Command { pid, name } => {
                (pid, What::Command(name.bytes(data)?.split(|&byte| byte == 0).next()?.into()))
            }
            Point::Pages { op, span, fields } => {
                let [device, inode, first, second] = fields.map(|field| field.number(data));
                let device = ((device? >> MINOR_BITS) as u32, (device? % (1 << MINOR_BITS)) as u32);
                let pages = span.pages(first?, second?, *self.block_bytes.get(&device)?);
                (&self.pid, What::Pages { op: *op, file: (device, inode?), pages })
            }
        };
        Some(Record { time_ns, pid: pid.number(data)? as i32, what })
    }
}

impl Span {
    fn pages(self, first: u64, second: u64, block_bytes: u64) -> Pages {
        let page_bytes = plan_pages_per_page() * PAGE_BYTES;
        let (unit, end) = match self {
            Self::Pages => (page_bytes, second.saturating_add(1)),
            Self::Folio => (page_bytes, first.saturating_add(1 << second.min(32))),
            Self::Bytes => (1, first.saturating_add(second)),
            Self::Blocks => (block_bytes, second.saturating_add(1)),
            Self::Beyond => return pages_in(first)..PAGE_LIMIT,
        };
        first.saturating_mul(unit) / PAGE_BYTES..pages_in(end.saturating_mul(unit))
    }
}

fn format(instance: &Instance, point: &str) -> Option<(u64, String)> {
    let text = |file| instance.dir.text(&format!("events/{point}/{file}"));
    Some((text("id")?.parse().ok()?, text("format")?))
}
