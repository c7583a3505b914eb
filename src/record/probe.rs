//! Tells the pages that something used from those that are merely in memory.
//!
//! A used page is flagged as referenced, or is mapped by another process. The probe maps the
//! resident pages to find their frames, which reads nothing from the disk and sets no flag.

use crate::host::kernel::Kernel;
use crate::plan::pages::{PAGE_BYTES, PageSet, Pages, length, pieces};
use crate::sys::cachestat::cached_pages;
use crate::sys::mapping::{Mapping, plan_pages_per_page};
use rustix::fs::{Advice, MemfdFlags, Mode, OFlags, fadvise, memfd_create, openat};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::time::Duration;

const PAGEMAP_PRESENT: u64 = 1 << 63;
const PAGEMAP_EXCLUSIVE: u64 = 1 << 56;
const PAGEMAP_FRAME: u64 = (1 << 55) - 1;
const FLAG_REFERENCED: u64 = 1 << 2;
const FLAG_ACTIVE: u64 = 1 << 6;
const FLAG_TAIL: u64 = 1 << 16;
/// Mapped at once. What is mapped counts as our own memory for that moment.
const WINDOW_PAGES: u64 = 1 << 10;
/// A huge file is skipped in steps of this size where nothing of it is cached.
const STRETCH_PAGES: u64 = 1 << 15;

pub struct Probe {
    /// None where the kernel hides page frames. Every resident page then counts as used.
    flags: Option<PageFlags>,
}

struct PageFlags {
    pagemap: File,
    kpageflags: File,
    sink: OwnedFd,
    used: u64,
}

/// Pages that are in memory and were not known to be used before.
#[derive(Debug, Default)]
pub struct Sample {
    pub mapped: PageSet,
    pub referenced: PageSet,
    pub unused: PageSet,
}

impl Probe {
    pub fn new(kernel: &Kernel) -> io::Result<Self> {
        let sink = memfd_create("probe", MemfdFlags::CLOEXEC)?;
        // The multi-generation LRU shows unused pages as active.
        let generations =
            kernel.sys.text("kernel/mm/lru_gen/enabled").is_some_and(|on| on != "0x0000");
        let used = FLAG_REFERENCED | if generations { 0 } else { FLAG_ACTIVE };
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

    pub fn fall_back(&mut self) {
        self.flags = None;
    }

    /// Looks at the pages `unknown`. A file that is cut short meanwhile gives an error.
    pub fn sample(&self, file: &File, unknown: &PageSet) -> io::Result<Sample> {
        let mut sample = Sample::default();
        let is_cached = |stretch: &Pages| {
            length(stretch) < STRETCH_PAGES
                || !cached_pages(file.as_fd(), stretch).is_ok_and(|n| n == 0)
        };
        let near = unknown.bridged(WINDOW_PAGES / 2);
        let stretches = near.runs().flat_map(|run| pieces(run, STRETCH_PAGES)).filter(is_cached);
        for window in stretches.flat_map(|stretch| pieces(stretch, WINDOW_PAGES)) {
            let mut mapping = Mapping::new(file.as_fd(), &window)?;
            let mut open = unknown.within(window).peekable();
            let is_unknown = |index: &usize| {
                let pages = mapping.pages_at(*index);
                while open.next_if(|run| run.end <= pages.start).is_some() {}
                open.peek().is_some_and(|run| run.start < pages.end)
            };
            let indices: Vec<usize> = mapping.resident_indices()?.filter(is_unknown).collect();
            match &self.flags {
                Some(flags) => flags.sort(&mut mapping, &indices, &mut sample)?,
                None => indices.iter().for_each(|&at| sample.referenced.push(mapping.pages_at(at))),
            }
        }
        Ok(sample)
    }

    /// Tries the probe on a nameless file in `dir`, since kernels differ in what they flag.
    ///
    /// An error means that the test could not be made, and says nothing about the probe.
    pub fn passes_self_test(&self, dir: &File) -> io::Result<bool> {
        let page = plan_pages_per_page();
        let (all, read): (Pages, Pages) = (0..16 * page, 5 * page..7 * page);
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let mut file = File::from(openat(dir, ".", flags, Mode::RUSR)?);
        let mut bytes = vec![1; (all.end * PAGE_BYTES) as usize];
        file.write_all(&bytes)?;
        file.sync_data()?;
        fadvise(&file, 0, None, Advice::DontNeed)?;
        let resident = || Mapping::new(file.as_fd(), &all)?.resident();
        if !resident()?.is_empty() {
            return Err(io::Error::other("the file system keeps its pages in memory"));
        }
        for _ in 0..1000 {
            fadvise(&file, 0, None, Advice::WillNeed)?;
            if resident()?.count() == all.end {
                let bytes = &mut bytes[..((read.end - read.start) * PAGE_BYTES) as usize];
                file.read_exact_at(bytes, read.start * PAGE_BYTES)?;
                // The second look shows whether the first one left marks.
                let looks =
                    [self.sample(&file, &all.clone().into())?, self.sample(&file, &all.into())?];
                let expected = PageSet::from(read);
                return Ok(looks
                    .iter()
                    .all(|look| look.referenced == expected && look.mapped.is_empty()));
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Err(io::ErrorKind::TimedOut.into())
    }
}

impl PageFlags {
    /// Without the privilege, every frame reads as zero.
    fn shows_frames(&self) -> bool {
        let on_stack =
            std::hint::black_box(&0u64) as *const u64 as usize / rustix::param::page_size();
        let frame = words(&self.pagemap, on_stack as u64, 1).map_or(0, |e| e[0] & PAGEMAP_FRAME);
        frame != 0 && words(&self.kpageflags, frame, 1).is_ok()
    }

    fn sort(
        &self,
        mapping: &mut Mapping,
        indices: &[usize],
        sample: &mut Sample,
    ) -> io::Result<()> {
        mapping.touch(indices, self.sink.as_fd())?;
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
                if state & PAGEMAP_EXCLUSIVE == 0 {
                    run.iter().for_each(|&index| sample.mapped.push(mapping.pages_at(index)));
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

    /// A folio is aligned to its size, so its head is its tail's frame with low bits cleared.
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
