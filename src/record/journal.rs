//! What has been seen so far, and which file is due to be looked at next.

use crate::host::lookup::{FileKey, Status};
use crate::plan::opener::Opener;
use crate::plan::pages::{PageSet, Pages, is_valid, length, pages_in};
use crate::plan::path::FilePath;
use crate::plan::trace::Kind;
use crate::plan::{Stamp, journald};
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashMap, HashSet};

/// A file this small is one request, so the times of its pages do not matter.
const SMALL_FILE_PAGES: u64 = 64;
const FIRST_LOOK_MS: u32 = 30;
const FIRST_LOOK_AT_SMALL_MS: u32 = 2000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Journal {
    /// In the order in which they were first opened.
    pub files: Vec<SeenFile>,
    pub written: HashSet<FileKey>,
    pub mount_points: BTreeSet<FilePath>,
    known: HashSet<FileKey>,
    /// By the boot's working time, so that nothing is sampled while it stands still.
    due: BinaryHeap<Reverse<(u32, u32)>>,
    /// Where in `files` those are that the system has not opened yet.
    #[serde(skip)]
    unclaimed: HashMap<FileKey, usize>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct SeenFile {
    pub path: FilePath,
    pub kind: Kind,
    pub key: FileKey,
    pub stamp: Stamp,
    pub encrypted: bool,
    /// It was removed, replaced or rewritten after it was opened.
    pub changed: bool,
    pub opened_ms: u32,
    /// Pages that a sample finds were used after the one before it.
    pub sampled_ms: u32,
    pub sightings: Vec<Sighting>,
    interval_ms: u32,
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

impl Journal {
    pub fn is_new(&self, key: &FileKey) -> bool {
        !self.known.contains(key) && !self.written.contains(key)
    }

    /// Whether the rest of the code can rely on it, when it comes from another process.
    pub fn is_sound(&self) -> bool {
        let mut sightings = self.files.iter().flat_map(|file| &file.sightings);
        self.due.iter().all(|Reverse((_, index))| (*index as usize) < self.files.len())
            && sightings.all(|seen| is_valid(&seen.pages))
    }

    pub fn add(&mut self, file: SeenFile, work_ms: u32) {
        if !file.is_complete() {
            self.due.push(Reverse((work_ms + file.interval_ms, self.files.len() as u32)));
        }
        self.known.insert(file.key);
        self.unclaimed
            .extend((file.opener != Opener::System).then_some((file.key, self.files.len())));
        self.files.push(file);
    }

    pub fn opened_again(&mut self, key: &FileKey, opener: Opener) {
        if let Some(&index) = self.unclaimed.get(key) {
            self.files[index].opener = self.files[index].opener.min(opener);
        }
    }

    /// Puts back a copy of a file that has been sampled. It may have been opened again meanwhile.
    pub fn put_back(&mut self, index: u32, sampled: SeenFile) {
        let file = &mut self.files[index as usize];
        *file = SeenFile { opener: file.opener, ..sampled };
    }

    pub fn take_due(&mut self, work_ms: u32, most: usize) -> Vec<u32> {
        let next = || {
            self.due.peek().filter(|Reverse((due_ms, _))| *due_ms <= work_ms)?;
            self.due.pop().map(|Reverse((_, index))| index)
        };
        std::iter::from_fn(next).take(most).collect()
    }

    /// Makes every file due, and takes the `most` that were opened last.
    pub fn hurry_all(&mut self, most: usize) -> Vec<u32> {
        let mut indices: Vec<u32> = self.due.drain().map(|Reverse((_, index))| index).collect();
        indices.sort_unstable();
        let latest = indices.split_off(indices.len().saturating_sub(most));
        self.due = indices.into_iter().map(|index| Reverse((0, index))).collect();
        latest
    }

    /// Looks again soon at a file that is in use, and ever more rarely at one that is not.
    pub fn look_again(&mut self, index: u32, found_more: bool, work_ms: u32) {
        let file = &mut self.files[index as usize];
        let is_rewritten = self.written.contains(&file.key) && !journald::is_active(&file.path);
        if !file.is_complete() && !file.changed && !is_rewritten {
            let growth = if found_more && !file.is_small() { 1.25 } else { 4.0 };
            file.interval_ms = (f64::from(file.interval_ms) * growth).min(30_000.0) as u32;
            self.due.push(Reverse((work_ms.saturating_add(file.interval_ms), index)));
        }
    }
}

impl SeenFile {
    pub fn new(
        path: FilePath,
        kind: Kind,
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
        if self.kind == Kind::Folder { 0 } else { pages_in(self.stamp.size) }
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
            self.kind = Kind::Mapped;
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
        self.changed |= self.kind != Kind::Mapped;
        // Its use differs from boot to boot, so no trial can narrow it.
        self.kind = Kind::Read;
    }

    pub fn is_complete(&self) -> bool {
        let used = self.sightings.iter().map(|seen| length(&seen.pages));
        used.sum::<u64>() >= self.size_pages()
    }

    fn is_small(&self) -> bool {
        self.size_pages() <= SMALL_FILE_PAGES
    }
}
