//! Numbers the log's files and pages from 0, so that the caches can keep them in plain arrays.

use super::memory::MemoryGuard;
use super::reader::{LogReader, LogRow};
use anyhow::{Result, ensure};
use engine::eventlog::format::{PageOp, unescape_cell};
use model::plan::Plan;
use model::units::{PageRange, Pages};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::io::Read;

/// At 4 KiB each, this many pages are 128 GiB.
const MAX_DISTINCT_PAGES: u32 = 1 << 25;
const MAX_FILES: usize = 1 << 22;
/// The optimum needs four bytes of memory for each access.
const MAX_OPTIMUM_ACCESSES: usize = 1 << 28;
/// The next use of a page that is not used again.
const NEVER: AccessNumber = AccessNumber::MAX;

pub(crate) type PageId = u32;
pub(crate) type FileId = u32;
/// The position of one access of one page in the log, counted from 0.
pub(crate) type AccessNumber = u32;

/// A row of the log that is a read, a fault or a write.
pub(crate) struct FileAccess {
    pub op: PageOp,
    pub file: FileId,
    pub pages: PageRange,
    pub pid: u64,
}

#[derive(Default)]
pub(crate) struct PageIndex {
    device_ids: FxHashMap<Vec<u8>, u32>,
    files_by_inode: FxHashMap<(u32, u64), FileId>,
    /// The paths of the plan's files, each with the first file of the log that has that path.
    planned: FxHashMap<Vec<u8>, Option<FileId>>,
    files: Vec<IndexedFile>,
    page_count: u32,
    /// For each page, its next access. Only the optimum needs this and the next field.
    next_uses: Vec<AccessNumber>,
    /// For each access still to come, last first, the access of the same page that follows it.
    later_uses: Vec<AccessNumber>,
    pub(super) memory: MemoryGuard,
}

#[derive(Default)]
struct IndexedFile {
    page_ids: FxHashMap<Pages, PageId>,
    /// The pages that a cache may hold, in order. A punch takes its pages out, so it costs no more
    /// than the reads that brought them in. Most files are never punched, and do without this.
    maybe_cached: Option<BTreeMap<Pages, PageId>>,
    /// The log gives no sizes, so a file is taken to end with the last page that it mentions.
    end: Pages,
}

impl PageIndex {
    /// Learns where files end and, if asked, when each page is used and which files are planned.
    pub(crate) fn first_pass(
        &mut self,
        mut reader: LogReader<impl Read>,
        with_next_uses: bool,
        plan: Option<&Plan>,
    ) -> Result<()> {
        ensure!(
            plan.is_none() || reader.has_paths(),
            "the header has no column `path`, so the plan's files cannot be found in the log"
        );
        let planned = plan.iter().flat_map(|plan| &plan.files);
        self.planned = planned.map(|file| (file.path.as_bytes().into(), None)).collect();
        let mut accesses = Vec::new();
        while let Some(row) = reader.next_row()? {
            let file = self.file_of(&row);
            if row.op != PageOp::Punch {
                self.extend_file(file, row.end);
            }
            if plan.is_some() {
                self.match_with_plan(row.path, file);
            }
            if with_next_uses && row.op.is_access() {
                for page in row.pages.iter() {
                    accesses.push(self.find_or_add(file, page));
                    self.check_limits()?;
                }
                ensure!(
                    accesses.len() <= MAX_OPTIMUM_ACCESSES,
                    "the optimum is limited to {MAX_OPTIMUM_ACCESSES} accesses"
                );
            }
            self.check_limits()?;
        }
        self.link_uses(accesses);
        Ok(())
    }

    /// A space at the end of the cell is part of the name if the plan has that name. Otherwise it
    /// is padding, which an editor has added.
    fn match_with_plan(&mut self, cell: &[u8], file: FileId) {
        for spelling in [cell, cell.trim_ascii_end()] {
            if let Some(matched) = self.planned.get_mut(&*unescape_cell(spelling)) {
                matched.get_or_insert(file);
                return;
            }
        }
    }

    /// Goes backwards through the accesses, which leaves each page's first one in `next_uses`.
    fn link_uses(&mut self, accesses: Vec<PageId>) {
        self.next_uses = vec![NEVER; self.page_count as usize];
        self.later_uses = Vec::with_capacity(accesses.len());
        for (number, page) in accesses.into_iter().enumerate().rev() {
            let next_use = &mut self.next_uses[page as usize];
            self.later_uses.push(*next_use);
            *next_use = to_id(number);
        }
    }

    pub(crate) fn check_limits(&mut self) -> Result<()> {
        ensure!(
            self.page_count <= MAX_DISTINCT_PAGES,
            "the log is past the limit of {MAX_DISTINCT_PAGES} distinct pages"
        );
        ensure!(self.files.len() <= MAX_FILES, "the log is past the limit of {MAX_FILES} files");
        self.memory.check()
    }

    pub(crate) fn access(&mut self, row: &LogRow) -> FileAccess {
        FileAccess { op: row.op, file: self.file_of(row), pages: row.pages, pid: row.pid }
    }

    /// Moves on to the log's next access, which is of this page, and updates the page's next use.
    pub(crate) fn advance(&mut self, file: FileId, page: Pages) -> PageId {
        let id = self.find_or_add(file, page);
        if let Some(later_use) = self.later_uses.pop()
            && let Some(next_use) = self.next_uses.get_mut(id as usize)
        {
            *next_use = later_use;
        }
        id
    }

    pub(crate) fn find(&self, file: FileId, page: Pages) -> Option<PageId> {
        self.files[file as usize].page_ids.get(&page).copied()
    }

    /// Every page that enters a cache gets its number here.
    pub(crate) fn find_or_add(&mut self, file: FileId, page: Pages) -> PageId {
        self.memory.count(1);
        let file = &mut self.files[file as usize];
        let id = *file.page_ids.entry(page).or_insert_with(|| {
            self.page_count += 1;
            self.page_count - 1
        });
        if let Some(maybe_cached) = &mut file.maybe_cached {
            maybe_cached.insert(page, id);
        }
        id
    }

    /// Returns those pages of the row that a cache may hold. The caller must drop them from all.
    pub(crate) fn punch(&mut self, row: &LogRow) -> Vec<PageId> {
        let file = self.file_of(row);
        let IndexedFile { page_ids, maybe_cached, .. } = &mut self.files[file as usize];
        let maybe_cached = maybe_cached.get_or_insert_with(|| {
            self.memory.count(page_ids.len());
            page_ids.iter().map(|(&page, &id)| (page, id)).collect()
        });
        let mut punched = Vec::new();
        while let Some((&page, _)) = maybe_cached.range(row.pages.start..row.pages.end).next() {
            punched.extend(maybe_cached.remove(&page));
        }
        punched
    }

    pub(crate) fn next_use(&self, page: PageId) -> AccessNumber {
        self.next_uses.get(page as usize).copied().unwrap_or(NEVER)
    }

    pub(crate) fn file_end(&self, file: FileId) -> Pages {
        self.files[file as usize].end
    }

    /// A planned file that the log lacks gets a number too, since loading it costs the same.
    pub(crate) fn planned_file(&mut self, path: &[u8], end: Pages) -> FileId {
        let matched = self.planned.get(path).copied().flatten();
        let file = matched.unwrap_or_else(|| add_file(&mut self.files));
        self.extend_file(file, end);
        file
    }

    fn extend_file(&mut self, file: FileId, end: Pages) {
        let file = &mut self.files[file as usize];
        file.end = file.end.max(end);
    }

    fn file_of(&mut self, row: &LogRow) -> FileId {
        let key = (self.device_id(row.device), row.inode);
        *self.files_by_inode.entry(key).or_insert_with(|| add_file(&mut self.files))
    }

    fn device_id(&mut self, name: &[u8]) -> u32 {
        // `entry` would copy the name for every row.
        if let Some(&id) = self.device_ids.get(name) {
            return id;
        }
        let id = to_id(self.device_ids.len());
        self.device_ids.insert(name.into(), id);
        id
    }
}

fn add_file(files: &mut Vec<IndexedFile>) -> FileId {
    files.push(IndexedFile::default());
    to_id(files.len() - 1)
}

/// The limits above end a simulation long before this saturates.
fn to_id(position: usize) -> u32 {
    position.try_into().unwrap_or(u32::MAX)
}
