//! Every file that has been opened so far, and which one is due to be sampled next.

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
    known: HashSet<FileKey>,
    /// Indices into `files`, by work time, so that nothing is sampled while the boot stands still.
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

    /// Whether the rest of the code can rely on it, when it comes from another process.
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

    /// Makes a file that is in the table due at once, while its pages are still dirty.
    pub(crate) fn note_write(&mut self, key: FileKey) {
        if self.written.insert(key) {
            // A file is mostly written just after it has been opened.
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

    /// Stores the copy of a file that has been sampled, and makes it due again if it can show more.
    pub fn put_back(&mut self, index: usize, sampled: RecordedFile, work_time: Millis) {
        let file = &mut self.files[index];
        let found_more = sampled.uses.len() > file.uses.len();
        // The system may have opened or written it meanwhile.
        *file = RecordedFile { opener: file.opener, role: file.role.max(sampled.role), ..sampled };
        if !file.is_fully_used() && !file.changed {
            file.back_off(found_more);
            self.due.push(Reverse((work_time + file.interval, index)));
        }
    }

    /// With `postpones_small`, small files are put off. The times of their pages do not matter.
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
