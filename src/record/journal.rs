//! What has been seen so far, and which file is due to be looked at next.

use super::seen::SeenFile;
use crate::host::lookup::FileKey;
use crate::plan::journald;
use crate::plan::opener::Opener;
use crate::plan::pages::is_valid;
use crate::plan::path::FilePath;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashMap, HashSet};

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
