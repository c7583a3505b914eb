//! The plan says which pages the next boot loads, and when.
//!
//! A boot is divided into named *phases*, such as `root` and `gui`. Each planned page belongs to
//! the earliest phase that used it, and has the time of that use. Those times are *work time*: they
//! leave out the waits for the disk, so they stay valid when prefetch makes the boot faster.
//!
//! The modules follow the data. `trace` keeps what the last boots used, and `merge` makes a plan of
//! that. `budget` cuts the plan down to the memory that it may fill. `schedule` turns it into an
//! ordered list of reads, using `cost` to estimate how long each takes on this disk.

pub mod budget;
pub mod cost;
pub mod fleet;
pub mod logs;
pub mod merge;
pub mod opener;
pub mod pages;
pub mod path;
pub mod placement;
pub mod schedule;
pub mod span;
pub mod trace;
pub mod turnover;
pub mod versions;

use crate::units::{Bytes, Millis, PageRange, Pages};
use cost::KnownDisk;
use opener::Opener;
use pages::PageSet;
use path::FilePath;
use placement::{Extent, Placement};
use serde::{Deserialize, Serialize};
use span::{FileRole, Moment, PlannedSpan};

pub const MAX_PHASES: usize = 32;
/// The names in a directory are on trial once in this many runs.
pub const LOOKUP_TURNS: u64 = 16;
const MAX_PHASE_NAME_LEN: usize = 64;

/// Everything that the next boot needs. It is stored as one file, because each further file would
/// cost the boot a seek.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub phases: Vec<String>,
    /// Sorted by path.
    pub files: Vec<PlannedFile>,
    pub metadata: Vec<MetadataBlocks>,
    pub disks: Vec<KnownDisk>,
    pub next_run: NextRun,
    /// When the last recording began, by the clock that dates files. Newer names may have replaced
    /// planned ones.
    pub began_ns: Option<i64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PlannedFile {
    pub path: FilePath,
    pub kind: FileKind,
    pub opener: Opener,
    pub role: FileRole,
    /// True if the last run used all of it. If it then grows, the next run is taken to need the rest.
    pub is_whole: bool,
    pub opened: Moment,
    /// The pages that any trace has used, in ascending order.
    pub spans: Vec<PlannedSpan>,
    /// The part of the spans that is on trial: the next run does not load it, in order to find out
    /// whether it is missed.
    pub withheld: PageSet,
    /// The pages of a mapped file that are known to have been touched, and not only mapped.
    pub proven: PageSet,
    pub placement: Option<Placement>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum FileKind {
    Directory,
    /// A file that was only ever read, never mapped. The probe shows exactly which pages were read.
    Read,
    /// A program or another mapped file. A fault maps up to 16 pages at once, so its use is known
    /// less exactly.
    Mapped,
}

/// Pages of a block device that hold a file system's own structures.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MetadataBlocks {
    /// The file system's `f_fsid`, as `statfs` reports it.
    pub file_system: u64,
    pub pages: PageSet,
}

/// The stored state of calibration: what the next run is to do. It follows from the history alone,
/// but the plan carries it, because the history may not be mounted yet in the initramfs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NextRun {
    pub mode: ReplayMode,
    pub narrowing: Narrowing,
    /// Which share of the directories has its names on trial. See `Plan::is_name_on_trial`.
    pub lookup_turn: Option<u8>,
}

/// The best way in which a run may find out which of its pages are really needed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Narrowing {
    /// It may turn fault-around off.
    #[default]
    Exact,
    /// It may only sample page faults, because exact runs have been tried and came to nothing.
    Sampled,
    /// The use probe does not work on this kernel, so whole files are withheld in turn.
    Rotation,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReplayMode {
    #[default]
    Replay,
    /// Replay, but never hold the boot: holding it made it slower.
    NoWait,
    /// Record without replaying, because replay made the boot slower.
    StandDown,
    /// Record without replaying, to get a boot that the gain can be measured against.
    Control,
}

/// Why a planned file was not loaded, or not all of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Skip {
    Gone,
    Symlink,
    NotRegular,
    Shorter,
    Unreadable,
}

/// When each phase begins, in work time from the start of the boot.
pub struct PhaseStarts(pub Vec<Millis>);

impl Plan {
    pub fn bytes(&self) -> Bytes {
        self.files.iter().map(|file| file.pages().bytes()).sum()
    }

    /// Counts the files that have planned pages. The other entries are directories, or files that
    /// were only opened.
    pub fn files_with_pages(&self) -> usize {
        self.files.iter().filter(|file| !file.spans.is_empty()).count()
    }

    pub fn file(&self, path: &FilePath) -> Option<&PlannedFile> {
        let index = self.files.binary_search_by(|file| file.path.cmp(path)).ok()?;
        Some(&self.files[index])
    }

    /// The `opened` of a name that was looked up and never opened. The time of that is not known,
    /// so it is the start of the last phase.
    pub fn lookup_moment(&self) -> Moment {
        let last_phase = self.phases.len().saturating_sub(1);
        Moment { phase: last_phase.try_into().unwrap_or(0), ms: Millis::ZERO }
    }

    /// fanotify never reported such a name, so nothing is known of its opener.
    pub fn is_only_looked_up(&self, file: &PlannedFile) -> bool {
        let has_no_open = file.opener == Opener::Unknown && file.opened == self.lookup_moment();
        has_no_open && file.spans.is_empty()
    }

    /// Replay's own look-up makes a name seem used, so it would stay in the plan for ever. Each run
    /// therefore spares the names in a different share of the directories, to find out whether the
    /// workload still looks them up. Their inodes are still fetched by number.
    pub fn is_name_on_trial(&self, file: &PlannedFile) -> bool {
        let turn = |dir: FilePath| digest(dir.as_bytes()) % LOOKUP_TURNS;
        let now = self.next_run.lookup_turn.filter(|_| self.is_only_looked_up(file));
        now.is_some_and(|now| file.path.parent().map(turn) == Some(now.into()))
    }

    pub fn phase_index(&self, name: &str) -> Option<usize> {
        self.phases.iter().position(|phase| phase == name)
    }

    pub fn metadata_of(&self, file_system: u64) -> Option<&PageSet> {
        let blocks = self.metadata.iter().find(|blocks| blocks.file_system == file_system)?;
        Some(&blocks.pages)
    }

    pub fn phase_starts(&self) -> PhaseStarts {
        let mut lengths = vec![Millis::ZERO; self.phases.len()];
        for moment in self.files.iter().flat_map(PlannedFile::moments) {
            let length = &mut lengths[usize::from(moment.phase)];
            *length = moment.ms.max(*length);
        }
        let (mut starts, mut next) = (Vec::new(), Millis::ZERO);
        for length in lengths {
            starts.push(next);
            next += length + Millis(1);
        }
        PhaseStarts(starts)
    }

    /// When the last page is first used, in work time from the start of the boot.
    pub fn duration(&self) -> Millis {
        let starts = self.phase_starts();
        let moments = self.files.iter().flat_map(PlannedFile::moments);
        moments.map(|moment| starts.since_boot(moment)).max().unwrap_or_default()
    }

    /// Removes what belongs to this machine alone. Disk addresses stay, because they are valid on
    /// clones of its file systems.
    pub fn portable(mut self) -> Self {
        self.files.retain(|file| !logs::is_open_journal(&file.path));
        self.cancel_trials();
        Self { disks: Vec::new(), next_run: NextRun::default(), began_ns: None, ..self }
    }

    pub fn has_trials(&self) -> bool {
        self.files.iter().any(|file| !file.withheld.is_empty())
    }

    pub fn cancel_trials(&mut self) {
        self.files.iter_mut().for_each(|file| file.withheld = PageSet::default());
    }

    /// Checks what the rest of the code relies on, since a plan may come from anywhere.
    pub fn check(&self) -> Result<(), &'static str> {
        check_phases(self.phases.iter())?;
        if !self.files.is_sorted_by(|a, b| a.path < b.path) {
            return Err("its files are out of order");
        }
        span::check_total(self.files.iter().flat_map(|file| &file.spans).map(|span| span.pages))?;
        for file in &self.files {
            if file.moments().any(|moment| usize::from(moment.phase) >= self.phases.len()) {
                return Err("a file names a phase that does not exist");
            }
            span::check_ascending(file.spans.iter().map(|span| span.pages))?;
            if let Some(placement) = &file.placement {
                span::check_ascending(placement.extents.iter().map(|extent| extent.pages))?;
            }
        }
        self.disks.iter().try_for_each(|disk| disk.model.check())
    }
}

impl PlannedFile {
    /// A file that has no planned pages yet, and of whose opener nothing is known.
    pub fn new(path: FilePath, kind: FileKind, opened: Moment) -> Self {
        let (spans, withheld, proven, role, is_whole) = Default::default();
        let opener = Opener::Unknown;
        Self {
            path,
            kind,
            opener,
            role,
            is_whole,
            opened,
            spans,
            withheld,
            proven,
            placement: None,
        }
    }

    /// The pages that the next run loads.
    pub fn loaded_pages(&self) -> PageSet {
        self.pages().minus(&self.withheld)
    }

    pub fn pages(&self) -> PageSet {
        self.spans.iter().collect()
    }

    /// The file's planned pages, together with the gaps that replay reads across. A gap between two
    /// extents is never bridged.
    pub fn pages_with_gaps(&self, max_gap: Pages) -> PageSet {
        let pages = self.pages();
        let extents = self.placement.iter().flat_map(|placement| &placement.extents);
        let within =
            |extent: &Extent| pages.within(extent.pages).collect::<PageSet>().bridged(max_gap);
        let bridged: Vec<PageSet> = extents.map(within).collect();
        bridged.iter().flat_map(PageSet::ranges).chain(pages.ranges()).collect()
    }

    /// Drops the planned pages that are not in `kept`.
    pub fn keep_only(&mut self, kept: &PageSet) {
        let end = self.bounds().map(|bounds| bounds.end);
        self.spans = span::within(&self.spans, kept);
        self.withheld = self.withheld.intersection(kept);
        self.is_whole &= self.bounds().map(|bounds| bounds.end) == end;
    }

    /// The further pages that are needed if the file now has this size. A wrong guess must stay
    /// cheap, so they at most double it.
    pub fn growth(&self, size: Pages) -> Option<PageRange> {
        let end = self.bounds().filter(|_| self.is_whole)?.end;
        (size > end).then(|| PageRange::new(end, size.min(end * 2)))
    }

    /// Makes the planned pages fit the file's present size.
    pub fn resize(&mut self, size: Pages) {
        let (growth, is_whole) = (self.growth(size), self.is_whole);
        self.keep_only(&PageRange::up_to(size).into());
        self.is_whole = is_whole;
        if let Some((last, growth)) = self.spans.last_mut().zip(growth) {
            last.pages.end = growth.end;
        }
    }

    /// The range from the first planned page to the last, or None if no page is planned.
    pub fn bounds(&self) -> Option<PageRange> {
        Some(PageRange::new(self.spans.first()?.pages.start, self.spans.last()?.pages.end))
    }

    /// When any of `pages` is first used, or when the file is opened if none of them is planned.
    pub fn first_use(&self, pages: PageRange) -> Moment {
        let times = span::overlapping(&self.spans, pages).iter().map(|span| span.time);
        times.min().unwrap_or(self.opened)
    }

    /// Returns true if reports show and count this file. An unlisted file is still loaded, as
    /// metadata is.
    pub fn is_listed(&self) -> bool {
        self.role.is_listed(&self.path)
    }

    pub fn moments(&self) -> impl Iterator<Item = Moment> + '_ {
        self.spans.iter().map(|span| span.time).chain([self.opened])
    }
}

impl FileRole {
    pub fn is_listed(self, path: &FilePath) -> bool {
        self != Self::Image && !logs::is_open_journal(path)
    }
}

impl PhaseStarts {
    pub fn get(&self, phase: usize) -> Option<Millis> {
        self.0.get(phase).copied()
    }

    /// Turns a time within a phase into one from the start of the boot.
    pub fn since_boot(&self, moment: Moment) -> Millis {
        self.0[usize::from(moment.phase)] + moment.ms
    }
}

pub fn is_phase_name(name: &str) -> bool {
    (1..=MAX_PHASE_NAME_LEN).contains(&name.len()) && !name.chars().any(char::is_control)
}

fn check_phases<'a>(
    mut names: impl ExactSizeIterator<Item = &'a String>,
) -> Result<(), &'static str> {
    if names.len() > MAX_PHASES || !names.all(|name| is_phase_name(name)) {
        return Err("its phases are too many or badly named");
    }
    Ok(())
}

/// A short hash that is the same in every release, so it may be stored.
pub fn digest(bytes: &[u8]) -> u64 {
    blake3::hash(bytes).as_bytes().first_chunk().map_or(0, |head| u64::from_le_bytes(*head))
}

#[cfg(test)]
mod tests;
