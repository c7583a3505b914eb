//! Traces, plans and every decision about them. Pure: nothing here makes a system call.

pub mod budget;
pub mod cost;
pub mod journald;
pub mod merge;
pub mod narrow;
pub mod opener;
pub mod orders;
pub mod pages;
pub mod path;
pub mod schedule;
mod span;
pub mod trace;

use cost::KnownDisk;
use orders::NextBoot;
use pages::{PAGE_BYTES, PageSet, Pages};
use path::FilePath;
use serde::{Deserialize, Serialize};
pub use span::Span;
use trace::{Blocks, FileKind};

pub const MAX_PHASES: usize = 32;

/// All that the next boot needs, in one file, since each file costs it a seek.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub phases: Vec<String>,
    /// In order of path.
    pub files: Vec<PlannedFile>,
    pub metadata: Vec<Blocks>,
    pub disks: Vec<KnownDisk>,
    pub next_boot: NextBoot,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PlannedFile {
    pub path: FilePath,
    pub kind: FileKind,
    pub opened: Moment,
    /// The union of the traces, ascending.
    pub spans: Vec<Span>,
    /// Pages of the union that a boot does not load: shown to be needless, or one boot's flood.
    pub withheld: PageSet,
    /// Pages that came back when they were left out, so are certainly needed.
    pub proven: PageSet,
    pub placement: Option<Placement>,
}

/// A point in a boot. Time spent waiting for the disk is not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Moment {
    pub phase: u8,
    pub ms: u32,
}

/// Where a file lay when the plan was made. Only a hint.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Placement {
    pub stamp: Stamp,
    pub extents: Vec<Extent>,
}

/// Differs once a file has been replaced or rewritten.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub inode: u64,
    pub size: u64,
    pub modified_ns: i64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    pub pages: Pages,
    /// Bytes from the start of the file system.
    pub address: u64,
}

impl Plan {
    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.pages().bytes()).sum()
    }

    /// The others are directories, or were only opened.
    pub fn files_with_pages(&self) -> usize {
        self.files.iter().filter(|file| !file.spans.is_empty()).count()
    }

    pub fn position(&self, path: &FilePath) -> Option<usize> {
        self.files.binary_search_by(|file| file.path.cmp(path)).ok()
    }

    /// When each phase begins, in ms from the start of a boot that never waits for the disk.
    pub fn phase_starts(&self) -> Vec<u64> {
        let mut lengths = vec![0; self.phases.len()];
        for moment in self.files.iter().flat_map(PlannedFile::moments) {
            let length = &mut lengths[usize::from(moment.phase)];
            *length = u64::from(moment.ms).max(*length);
        }
        let mut next = 0;
        let starts = lengths.iter().map(|length| {
            next += length + 1;
            next - length - 1
        });
        starts.collect()
    }

    /// When the last page is first used, on the same scale.
    pub fn length_ms(&self) -> u64 {
        let starts = self.phase_starts();
        let moments = self.files.iter().flat_map(PlannedFile::moments);
        moments.map(|at| starts[usize::from(at.phase)] + u64::from(at.ms)).max().unwrap_or(0)
    }

    /// The plan without anything that belongs to this machine or this copy of the files.
    pub fn portable(self) -> Self {
        let files = self.files.into_iter().filter(|file| !journald::is_active(&file.path));
        let files = files.map(|file| PlannedFile { placement: None, ..file });
        Self { phases: self.phases, files: files.collect(), ..Self::default() }
    }

    /// Checks what the rest of the code relies on, since a plan may come from anywhere.
    pub fn check(&self) -> Result<(), &'static str> {
        trace::check_phases(self.phases.iter())?;
        if !self.files.is_sorted_by(|a, b| a.path < b.path) {
            return Err("its files are out of order");
        }
        check_total(self.files.iter().flat_map(|file| &file.spans).map(|span| &span.pages))?;
        for file in &self.files {
            if file.moments().any(|moment| usize::from(moment.phase) >= self.phases.len()) {
                return Err("a file names a phase that does not exist");
            }
            check_ascending(file.spans.iter().map(|span| &span.pages))?;
            check_ascending(file.placement.iter().flat_map(|at| &at.extents).map(|e| &e.pages))?;
        }
        self.disks.iter().try_for_each(|disk| disk.model.check())
    }
}

impl PlannedFile {
    pub fn pages(&self) -> PageSet {
        self.spans.iter().map(|span| span.pages.clone()).collect()
    }

    /// The spans that share a page with `pages`.
    pub fn spans_in(&self, pages: &Pages) -> &[Span] {
        let first = self.spans.partition_point(|span| span.pages.end <= pages.start);
        let end = self.spans.partition_point(|span| span.pages.start < pages.end);
        &self.spans[first..end.max(first)]
    }

    fn moments(&self) -> impl Iterator<Item = Moment> + '_ {
        self.spans.iter().map(|span| span.first_use).chain([self.opened])
    }
}

impl Placement {
    /// The address of a page, and the page at which that stops being a guide to the next ones.
    pub fn locate(&self, page: u64) -> (Option<u64>, u64) {
        match self.extents.get(self.extents.partition_point(|extent| extent.pages.end <= page)) {
            Some(extent) if extent.pages.start <= page => {
                let offset = (page - extent.pages.start) * PAGE_BYTES;
                (Some(extent.address.saturating_add(offset)), extent.pages.end)
            }
            Some(next) => (Some(next.address), next.pages.start),
            None => (None, u64::MAX),
        }
    }
}

/// The same in every release, so it may be stored.
pub fn digest(bytes: &[u8]) -> u64 {
    blake3::hash(bytes).as_bytes().first_chunk().map_or(0, |head| u64::from_le_bytes(*head))
}

fn check_ascending<'a>(mut runs: impl Iterator<Item = &'a Pages>) -> Result<(), &'static str> {
    let mut end = 0;
    let ascending =
        runs.all(|run| pages::is_valid(run) && std::mem::replace(&mut end, run.end) <= run.start);
    ascending.then_some(()).ok_or("its ranges are out of order")
}

/// Keeps every sum of bytes far from overflow.
fn check_total<'a>(runs: impl Iterator<Item = &'a Pages>) -> Result<(), &'static str> {
    let pages = runs.map(|run| run.end.saturating_sub(run.start)).fold(0, u64::saturating_add);
    (pages <= pages::PAGE_LIMIT).then_some(()).ok_or("its pages are past the limit of 256 TiB")
}
