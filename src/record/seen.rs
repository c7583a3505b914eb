//! One opened file, and the pages of it that have been seen in use.

use crate::host::lookup::{FileKey, Status};
use crate::plan::opener::Opener;
use crate::plan::pages::{PageSet, Pages, length, pages_in};
use crate::plan::path::FilePath;
use crate::plan::trace::FileKind;
use crate::plan::{Stamp, journald};
use serde::{Deserialize, Serialize};

/// A file this small is one request, so the times of its pages do not matter.
const SMALL_FILE_PAGES: u64 = 64;
const FIRST_LOOK_MS: u32 = 30;
const FIRST_LOOK_AT_SMALL_MS: u32 = 2000;

#[derive(Clone, Serialize, Deserialize)]
pub struct SeenFile {
    pub path: FilePath,
    pub kind: FileKind,
    pub key: FileKey,
    pub stamp: Stamp,
    pub encrypted: bool,
    /// It was removed, replaced or rewritten after it was opened.
    pub changed: bool,
    pub opened_ms: u32,
    /// Pages that a sample finds were used after the one before it.
    pub sampled_ms: u32,
    pub sightings: Vec<Sighting>,
    pub(super) interval_ms: u32,
    /// Not handed over, since no user is at work that early.
    #[serde(skip)]
    pub opener: Opener,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sighting {
    pub pages: Pages,
    pub ms: u32,
    pub mapped: bool,
}

impl SeenFile {
    pub fn new(
        path: FilePath,
        kind: FileKind,
        status: &Status,
        encrypted: bool,
        opener: Opener,
        now_ms: u32,
    ) -> Self {
        let mut file = Self {
            path,
            kind,
            key: status.key(),
            stamp: status.stamp,
            encrypted,
            changed: false,
            opened_ms: now_ms,
            sampled_ms: now_ms,
            sightings: Vec::new(),
            interval_ms: FIRST_LOOK_MS,
            opener,
        };
        if file.is_small() {
            file.interval_ms = FIRST_LOOK_AT_SMALL_MS;
        }
        file
    }

    pub fn size_pages(&self) -> u64 {
        if self.kind == FileKind::Directory { 0 } else { pages_in(self.stamp.size) }
    }

    pub fn used(&self) -> PageSet {
        self.sightings.iter().map(|sighting| sighting.pages.clone()).collect()
    }

    /// Notes the pages that are new as first used at `ms`. Returns whether there were any.
    pub fn note(&mut self, pages: &PageSet, ms: u32, mapped: bool) -> bool {
        if pages.is_empty() {
            return false;
        }
        let new = pages.minus(&self.used()).intersection(&(0..self.size_pages()).into());
        self.sightings.reserve_exact(new.runs().count());
        self.sightings.extend(new.runs().map(|pages| Sighting { pages, ms, mapped }));
        if mapped {
            self.kind = FileKind::Mapped;
        }
        !new.is_empty()
    }

    /// Whether this is the file that was opened, and unchanged where that matters.
    pub fn is_still(&self, status: &Status) -> bool {
        status.stamp == self.stamp || (journald::is_active(&self.path) && status.key() == self.key)
    }

    /// Drops the rest of a journal file, and all of one that journald does not have mapped.
    pub fn keep_journald_lookups(&mut self) {
        let end_ms = self.opened_ms.saturating_add(journald::LOOKUPS_END_MS);
        self.sightings.retain(|seen| seen.ms < end_ms);
        self.changed |= self.kind != FileKind::Mapped;
        // Its use differs from boot to boot, so no trial can narrow it.
        self.kind = FileKind::Read;
    }

    pub fn is_complete(&self) -> bool {
        let used = self.sightings.iter().map(|seen| length(&seen.pages));
        used.sum::<u64>() >= self.size_pages()
    }

    pub(super) fn is_small(&self) -> bool {
        self.size_pages() <= SMALL_FILE_PAGES
    }
}
