//! The table of all files that have been opened so far, and the queue of those that are due to be
//! sampled.

use super::drops::DroppedPages;
use super::file::RecordedFile;
use linux::files::status::FileKey;
use model::plan::opener::Opener;
use model::plan::path::FilePath;
use model::plan::span::FileRole;
use model::units::Millis;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashMap, HashSet};

const MAX_LOOKBACK: usize = 256;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct FileTable {
    /// In the order in which they were first opened.
    pub files: Vec<RecordedFile>,
    pub written: HashSet<FileKey>,
    pub mount_points: BTreeSet<FilePath>,
    pub(super) dropped: DroppedPages,
    known: HashSet<FileKey>,
    /// Indices into `files`, with the work time at which each is due. Work time does not pass while
    /// the boot waits, so nothing is sampled in vain.
    due: BinaryHeap<Reverse<(Millis, usize)>>,
    /// The indices of the files that only users have opened so far.
    opened_by_users: HashMap<FileKey, usize>,
}

impl FileTable {
    pub(crate) fn is_new(&self, key: &FileKey) -> bool {
        !self.known.contains(key)
    }

    /// Keeps a file from being added.
    pub(crate) fn pass_over(&mut self, key: FileKey) {
        self.known.insert(key);
    }

    /// Checks a table that came from another process for what the rest of the code relies on.
    pub fn is_valid(&self) -> bool {
        let due = self.due.iter().map(|Reverse((_, index))| index);
        due.chain(self.opened_by_users.values()).all(|&index| index < self.files.len())
            && self.files.iter().flat_map(|file| &file.uses).all(|used| used.pages.is_valid())
    }

    pub fn add(&mut self, file: RecordedFile, work_time: Millis) {
        let index = self.files.len();
        if !file.is_fully_used() {
            self.due.push(Reverse((work_time + file.interval, index)));
        }
        if file.opener != Opener::System {
            self.opened_by_users.insert(file.key, index);
        }
        self.known.insert(file.key);
        self.files.push(file);
    }

    /// Notes that a file was written, and makes it due at once, so that it is sampled while the
    /// written pages are still dirty.
    pub(crate) fn note_write(&mut self, key: FileKey) {
        if self.written.insert(key) {
            // A file is usually written just after it was opened, so only the latest entries are
            // searched.
            let mut latest = self.files.iter().enumerate().rev().take(MAX_LOOKBACK);
            if let Some((index, _)) = latest.find(|(_, file)| file.key == key) {
                self.files[index].role = FileRole::Written;
                self.due.push(Reverse((Millis::ZERO, index)));
            }
        }
    }

    pub(crate) fn opened_again(&mut self, key: &FileKey, opener: Opener) {
        if let Some(&index) = self.opened_by_users.get(key) {
            self.files[index].opener = self.files[index].opener.min(opener);
        }
    }

    /// Stores the sampled copy of a file. Unless all of its pages are used already, it is queued
    /// for another sample.
    pub fn put_back(&mut self, index: usize, sampled: RecordedFile, work_time: Millis) {
        let file = &mut self.files[index];
        let found_more = sampled.uses.len() > file.uses.len();
        // The listener may have changed the opener or the role while the copy was being sampled.
        *file = RecordedFile { opener: file.opener, role: file.role.max(sampled.role), ..sampled };
        if !file.is_fully_used() && !file.changed && !file.is_gone {
            file.back_off(found_more);
            self.due.push(Reverse((work_time + file.interval, index)));
        }
    }

    /// Takes up to `max` files that are due. With `postpones_small`, small files are put off
    /// instead, since the times of their pages do not matter.
    pub(crate) fn take_due(
        &mut self,
        work_time: Millis,
        max: usize,
        postpones_small: bool,
    ) -> Vec<usize> {
        let mut indices = Vec::new();
        while let Some(&Reverse((due, index))) = self.due.peek()
            && due <= work_time
            && indices.len() < max
        {
            self.due.pop();
            let file = &mut self.files[index];
            if postpones_small && file.is_small() && file.role == FileRole::Plain {
                file.back_off(false);
                self.due.push(Reverse((work_time + file.interval.max(Millis(1)), index)));
            } else {
                indices.push(index);
            }
        }
        indices
    }

    /// Takes the `max` files that were opened last, and makes all others due at once.
    pub(crate) fn take_latest(&mut self, max: usize) -> Vec<usize> {
        let mut indices: Vec<usize> = self.due.drain().map(|Reverse((_, index))| index).collect();
        indices.sort_unstable();
        let latest = indices.split_off(indices.len().saturating_sub(max));
        self.due = indices.into_iter().map(|index| Reverse((Millis::ZERO, index))).collect();
        latest
    }
}
