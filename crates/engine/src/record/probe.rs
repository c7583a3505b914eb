//! Tells the pages that a process has used from those that are merely in memory.
//!
//! The kernel flags a page as referenced when it is read, and a page that is mapped by another
//! process is in use too. Both show in `/proc/kpageflags` and `/proc/self/pagemap`, but only for
//! pages that we have mapped ourselves. So the probe maps the resident pages of a file in a way
//! that reads nothing from the disk and sets no flag.

use linux::kernel::Kernel;
use linux::sys::cachestat::cached_pages;
use linux::sys::mapping::Mapping;
use model::plan::pages::PageSet;
use model::units::{PageRange, Pages};
use rustix::fs::{MemfdFlags, OFlags, memfd_create};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;

const PAGEMAP_PRESENT: u64 = 1 << 63;
const PAGEMAP_EXCLUSIVE: u64 = 1 << 56;
const PAGEMAP_FRAME: u64 = (1 << 55) - 1;
const FLAG_REFERENCED: u64 = 1 << 2;
const FLAG_DIRTY: u64 = 1 << 4;
const FLAG_ACTIVE: u64 = 1 << 6;
const FLAG_WRITEBACK: u64 = 1 << 8;
const FLAG_BUFFERS: u64 = 1 << 35;
const FLAG_TAIL: u64 = 1 << 16;
/// How much of a file is mapped at once. It counts as our own memory for that moment.
const WINDOW: Pages = Pages(1 << 10);
/// A huge file is skipped in steps of this size where nothing of it is cached.
const STRIDE: Pages = Pages(1 << 15);

pub struct Probe {
    /// None if the kernel hides page frames from us. Every resident page then counts as used.
    flags: Option<PageFlags>,
}

struct PageFlags {
    pagemap: File,
    kpageflags: File,
    /// A scratch file. We have the kernel copy one byte of each page into it, which maps the page
    /// without our touching it.
    sink: OwnedFd,
    /// The flags that mean that a page was used.
    used: u64,
}

/// The result of probing some pages. Each one that is in memory is `mapped`, `referenced` or
/// `unused`.
#[derive(Debug, Default)]
pub struct Sample {
    pub mapped: PageSet,
    pub referenced: PageSet,
    pub unused: PageSet,
    /// The referenced or unused pages that are waiting to be written to the disk.
    pub dirty: PageSet,
    /// The pages that have buffer heads, which ext4 attaches for a write and keeps afterwards.
    pub buffered: PageSet,
}

impl Probe {
    pub fn new(kernel: &Kernel) -> io::Result<Self> {
        let sink = memfd_create("probe", MemfdFlags::CLOEXEC)?;
        // With the multi-gen LRU, unused pages can be flagged as active, so that flag proves
        // nothing.
        let has_mglru =
            kernel.sys.text("kernel/mm/lru_gen/enabled").is_some_and(|on| on != "0x0000");
        let used = FLAG_REFERENCED | if has_mglru { 0 } else { FLAG_ACTIVE };
        let pagemap = kernel.own.open("pagemap", OFlags::RDONLY).ok();
        let kpageflags = kernel.proc.open("kpageflags", OFlags::RDONLY).ok();
        let flags = pagemap.zip(kpageflags).map(|(pagemap, kpageflags)| PageFlags {
            pagemap,
            kpageflags,
            sink,
            used,
        });
        Ok(Self { flags: flags.filter(PageFlags::shows_frames) })
    }

    pub fn has_page_flags(&self) -> bool {
        self.flags.is_some()
    }

    pub(crate) fn fall_back(&mut self) {
        self.flags = None;
    }

    /// Classifies those pages of `unknown` that are in memory. Fails if the file is truncated
    /// meanwhile.
    pub fn sample(&self, file: &File, unknown: &PageSet) -> io::Result<Sample> {
        let mut sample = Sample::default();
        let may_be_cached = |pages: &PageRange| {
            pages.len() < STRIDE || !matches!(cached_pages(file.as_fd(), *pages), Ok(Pages::ZERO))
        };
        let near = unknown.bridged(WINDOW / 2);
        let strides = near.ranges().flat_map(|range| range.chunks(STRIDE)).filter(may_be_cached);
        for window in strides.flat_map(|stride| stride.chunks(WINDOW)) {
            let mut mapping = Mapping::new(file.as_fd(), window)?;
            // The indices ascend, so one pass over the ranges serves them all.
            let mut ranges = unknown.within(window).peekable();
            let is_unknown = |index: &usize| {
                let pages = mapping.pages_at(*index);
                while ranges.next_if(|range| range.end <= pages.start).is_some() {}
                ranges.peek().is_some_and(|range| range.start < pages.end)
            };
            let indices: Vec<usize> = mapping.resident_indices()?.filter(is_unknown).collect();
            if let Some(flags) = &self.flags {
                flags.classify(&mut mapping, &indices, &mut sample)?;
            } else {
                for index in indices {
                    sample.referenced.push(mapping.pages_at(index));
                }
            }
        }
        Ok(sample)
    }
}

impl PageFlags {
    /// Returns true if the pagemap shows page frames. Without `CAP_SYS_ADMIN`, every frame reads as
    /// zero.
    fn shows_frames(&self) -> bool {
        let on_stack =
            std::hint::black_box(&0u64) as *const u64 as usize / rustix::param::page_size();
        let frame = words(&self.pagemap, on_stack as u64, 1).map_or(0, |e| e[0] & PAGEMAP_FRAME);
        frame != 0 && words(&self.kpageflags, frame, 1).is_ok()
    }

    fn classify(
        &self,
        mapping: &mut Mapping,
        indices: &[usize],
        sample: &mut Sample,
    ) -> io::Result<()> {
        mapping.touch(indices, self.sink.as_fd())?;
        // One read of the pagemap serves for pages that lie close together.
        for near in indices.chunk_by(|a, b| b - a <= 64) {
            let first = near[0];
            let count = near[near.len() - 1] - first + 1;
            let entries = words(&self.pagemap, mapping.virtual_page() + first as u64, count)?;
            let entry = |index: &usize| entries[index - first];
            // Frames often follow each other, and one read then serves for all of them.
            for run in near.chunk_by(|a, b| entry(a) + 1 == entry(b)) {
                let (state, frame) = (entry(&run[0]), entry(&run[0]) & PAGEMAP_FRAME);
                if state & PAGEMAP_PRESENT == 0 {
                    continue;
                }
                // We have it mapped ourselves, so "not exclusive" means that another process has too.
                if state & PAGEMAP_EXCLUSIVE == 0 {
                    for &index in run {
                        sample.mapped.push(mapping.pages_at(index));
                    }
                    continue;
                }
                let mut head = None;
                for (&index, flags) in run.iter().zip(words(&self.kpageflags, frame, run.len())?) {
                    // On Linux 6.1 only the head of a large folio carries its flags.
                    let folio = match head {
                        _ if flags & FLAG_TAIL == 0 => flags,
                        Some(head) => head,
                        None => self.head_of(frame)?,
                    };
                    head = Some(folio);
                    if folio & FLAG_BUFFERS != 0 {
                        sample.buffered.push(mapping.pages_at(index));
                    }
                    if folio & (FLAG_DIRTY | FLAG_WRITEBACK) != 0 {
                        sample.dirty.push(mapping.pages_at(index));
                    }
                    let set = if folio & self.used == 0 {
                        &mut sample.unused
                    } else {
                        &mut sample.referenced
                    };
                    set.push(mapping.pages_at(index));
                }
            }
        }
        Ok(())
    }

    /// Returns the flags of the head of a large folio. A folio is aligned to its size, so we find
    /// the head by clearing the low bits of a tail's frame number.
    fn head_of(&self, mut frame: u64) -> io::Result<u64> {
        loop {
            frame &= frame.wrapping_sub(1);
            let flags = words(&self.kpageflags, frame, 1)?[0];
            if flags & FLAG_TAIL == 0 || frame == 0 {
                return Ok(flags);
            }
        }
    }
}

fn words(table: &File, first: u64, count: usize) -> io::Result<Vec<u64>> {
    let mut bytes = vec![0; count * 8];
    table.read_exact_at(&mut bytes, first * 8)?;
    Ok(bytes.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word)).collect())
}
