//! One opened file, and the pages of it that have been seen in use.

use linux::files::status::{FileKey, Status};
use linux::sys::handle::ShortHandle;
use model::plan::opener::Opener;
use model::plan::pages::PageSet;
use model::plan::path::FilePath;
use model::plan::placement::Stamp;
use model::plan::span::{self, Access, FileRole, Use};
use model::plan::{FileKind, logs};
use model::units::{Millis, PageRange, Pages};
use rustix::fs::FileType;
use serde::{Deserialize, Serialize};

/// A file of this size or less is read in one request, so the times of its single pages do not
/// matter.
const MAX_SMALL_FILE: Pages = Pages(64);
const FIRST_INTERVAL: Millis = Millis(30);
const FIRST_INTERVAL_IF_SMALL: Millis = Millis(2000);
const MAX_INTERVAL: Millis = Millis(30_000);

/// What we know about one opened file. Its times are wall time from the start of the boot.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct RecordedFile {
    pub path: FilePath,
    pub kind: FileKind,
    pub key: FileKey,
    pub stamp: Stamp,
    pub encrypted: bool,
    /// It finds the file again if its name goes.
    pub(super) handle: Option<ShortHandle>,
    /// True if the file has another name that may outlast this one.
    pub(super) is_linked: bool,
    /// True if the file was born during the run.
    pub(super) is_new: bool,
    /// True if its name has been removed, or given to another file, and the file is no more.
    pub(super) is_gone: bool,
    /// True if the run made or wholly rewrote the file, so that the next run will not read it from
    /// the disk.
    pub changed: bool,
    pub opened: Millis,
    /// When it was last sampled. Pages that the next sample finds are dated to this.
    pub sampled: Millis,
    pub uses: Vec<Use>,
    /// The work time until its next sample.
    pub(super) interval: Millis,
    pub opener: Opener,
    pub role: FileRole,
    /// The file's planned pages, if reclaim took some of them before we could see whether they were
    /// used.
    pub in_doubt: PageSet,
    /// The pages that were in memory at the end, with no sign of use.
    pub unmarked: PageSet,
}

impl RecordedFile {
    pub fn new(
        path: FilePath,
        status: &Status,
        encrypted: bool,
        opener: Opener,
        now: Millis,
    ) -> Self {
        let is_directory = status.kind == FileType::Directory;
        let mut file = Self {
            path,
            kind: if is_directory { FileKind::Directory } else { FileKind::Read },
            key: status.key(),
            stamp: status.stamp,
            encrypted,
            handle: None,
            is_linked: status.links > 1,
            is_new: false,
            is_gone: false,
            changed: false,
            opened: now,
            sampled: now,
            uses: Vec::new(),
            interval: FIRST_INTERVAL,
            opener,
            role: FileRole::Plain,
            in_doubt: PageSet::default(),
            unmarked: PageSet::default(),
        };
        if file.is_small() {
            file.interval = FIRST_INTERVAL_IF_SMALL;
        }
        file
    }

    pub fn size(&self) -> Pages {
        if self.kind == FileKind::Directory { Pages::ZERO } else { self.stamp.size.pages_ceil() }
    }

    pub fn used(&self) -> PageSet {
        self.uses.iter().collect()
    }

    pub(crate) fn is_fully_used(&self) -> bool {
        self.uses.iter().map(|used| used.pages.len()).sum::<Pages>() >= self.size()
    }

    /// Notes those of `pages` that are new as first used at `time`.
    pub(crate) fn add_uses(&mut self, pages: &PageSet, time: Millis, access: Access) {
        if pages.is_empty() {
            return;
        }
        let new = pages.minus(&self.used()).intersection(&PageRange::up_to(self.size()).into());
        self.uses.reserve_exact(new.ranges().count());
        self.uses.extend(new.ranges().map(|pages| Use { pages, time, info: access }));
        if access == Access::Mapped {
            self.kind = FileKind::Mapped;
        }
    }

    pub(crate) fn remove_uses(&mut self, pages: &PageSet) {
        self.uses = span::within(&self.uses, &self.used().minus(pages));
    }

    /// Lengthens the time until the next sample: a little for a large file that is still being
    /// used, and a lot for any other.
    pub(super) fn back_off(&mut self, found_more: bool) {
        let growth = if found_more && !self.is_small() { 1.25 } else { 4.0 };
        self.interval = self.interval.mul_f64(growth).min(MAX_INTERVAL);
    }

    pub fn is_listed(&self) -> bool {
        self.role.is_listed(&self.path)
    }

    /// For a file that was written, keeps only the uses that the next boot will have to read from
    /// the disk.
    pub(super) fn keep_what_is_read_back(&mut self) {
        if logs::is_log(&self.path) {
            let end = self.opened + logs::LOOKUPS_END;
            self.uses.retain(|used| self.kind == FileKind::Mapped && used.time < end);
            // Marking a log as read exempts it from narrowing. Its use differs too much from boot
            // to boot for that to work.
            self.kind = FileKind::Read;
        }
        self.changed |= self.uses.is_empty() && self.in_doubt.is_empty();
    }

    pub(super) fn is_small(&self) -> bool {
        self.size() <= MAX_SMALL_FILE
    }
}
