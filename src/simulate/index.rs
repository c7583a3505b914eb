//! Numbers the log's files and pages from 0, so that the caches can keep them in plain arrays.

use super::reader::{Reader, Row};
use crate::eventlog::format::Op;
use crate::plan::pages::{Pages, length};
use anyhow::{Result, ensure};
use rustc_hash::FxHashMap;
use std::io::Read;

/// 128 GiB of distinct pages.
const MAX_PAGES: usize = 1 << 25;
const MAX_FILES: usize = 1 << 22;
/// The optimum keeps a number for each access.
const MAX_FORESEEN: usize = 1 << 28;
pub const NEVER: u32 = u32::MAX;

pub type PageId = u32;
pub type FileId = u32;

pub struct Access {
    pub op: Op,
    pub file: FileId,
    pub pages: Pages,
    pub pid: u64,
}

#[derive(Default)]
pub struct Index {
    devices: FxHashMap<Vec<u8>, u32>,
    file_ids: FxHashMap<(u32, u64), FileId>,
    files: Vec<File>,
    pages: usize,
    by_path: FxHashMap<Vec<u8>, FileId>,
    /// For each page, the place in the log of its next access. Empty unless it was foreseen.
    next_use: Vec<u32>,
    /// For each access still to come, last first, the place of the next one of the same page.
    future: Vec<u32>,
}

#[derive(Default)]
struct File {
    ids: FxHashMap<u64, PageId>,
    /// The log gives no sizes, so a file is taken to end with the last page that it mentions.
    end: u64,
}

impl Index {
    pub fn preview(
        &mut self,
        mut reader: Reader<impl Read>,
        with_future: bool,
        with_paths: bool,
    ) -> Result<()> {
        let mut accesses = Vec::new();
        while let Some(row) = reader.next_row()? {
            let file = self.file(&row);
            if row.op != Op::Punch {
                let end = &mut self.files[file as usize].end;
                *end = row.pages.end.max(*end);
            }
            if with_paths && !self.by_path.contains_key(row.path) {
                self.by_path.insert(row.path.into(), file);
            }
            if with_future && row.op.is_access() {
                accesses.extend(row.pages.map(|page| self.id(file, page)));
                ensure!(
                    accesses.len() <= MAX_FORESEEN,
                    "the optimum is limited to {MAX_FORESEEN} accesses"
                );
            }
            self.check_size()?;
        }
        self.next_use = vec![NEVER; self.pages];
        let places = (0..accesses.len() as u32).zip(accesses).rev();
        self.future = places
            .map(|(place, page)| std::mem::replace(&mut self.next_use[page as usize], place))
            .collect();
        Ok(())
    }

    pub fn check_size(&self) -> Result<()> {
        ensure!(self.pages <= MAX_PAGES, "the log is past the limit of {MAX_PAGES} distinct pages");
        ensure!(self.files.len() <= MAX_FILES, "the log is past the limit of {MAX_FILES} files");
        Ok(())
    }

    pub fn access(&mut self, row: &Row) -> Access {
        Access { op: row.op, file: self.file(row), pages: row.pages.clone(), pid: row.pid }
    }

    /// The page of the log's next access, whose next use is then the one after this.
    pub fn reach(&mut self, file: FileId, page: u64) -> PageId {
        let id = self.id(file, page);
        if let Some((next, place)) = self.future.pop().zip(self.next_use.get_mut(id as usize)) {
            *place = next;
        }
        id
    }

    pub fn id(&mut self, file: FileId, page: u64) -> PageId {
        *self.files[file as usize].ids.entry(page).or_insert_with(|| {
            self.pages += 1;
            (self.pages - 1) as PageId
        })
    }

    pub fn find(&self, file: FileId, page: u64) -> Option<PageId> {
        self.files[file as usize].ids.get(&page).copied()
    }

    pub fn known_pages(&mut self, row: &Row) -> Vec<PageId> {
        let file = self.file(row);
        let ids = &self.files[file as usize].ids;
        if length(&row.pages) < ids.len() as u64 {
            return row.pages.clone().filter_map(|page| self.find(file, page)).collect();
        }
        ids.iter().filter(|(page, _)| row.pages.contains(page)).map(|(_, id)| *id).collect()
    }

    pub fn next_use(&self, page: PageId) -> u32 {
        self.next_use.get(page as usize).copied().unwrap_or(NEVER)
    }

    pub fn end_of(&self, file: FileId) -> u64 {
        self.files[file as usize].end
    }

    /// A file that the log does not have gets a number too, since loading it costs all the same.
    pub fn planned_file(&mut self, path: &[u8], end: u64) -> FileId {
        let file = *self.by_path.entry(path.into()).or_insert_with(|| {
            self.files.push(File::default());
            (self.files.len() - 1) as FileId
        });
        self.files[file as usize].end = end.max(self.end_of(file));
        file
    }

    fn file(&mut self, row: &Row) -> FileId {
        let device = self.devices.get(row.device).copied().unwrap_or_else(|| {
            self.devices.insert(row.device.into(), self.devices.len() as u32);
            self.devices.len() as u32 - 1
        });
        *self.file_ids.entry((device, row.inode)).or_insert_with(|| {
            self.files.push(File::default());
            (self.files.len() - 1) as FileId
        })
    }
}
