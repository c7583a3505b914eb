//! Linux 2.4's readahead. Each open file has one window, made of its last two groups of pages.
//!
//! The log has no opens, so each process counts as one open of a file. The simulator has no
//! clock, so a read completes at once.

use super::{ReadaheadPolicy, ReadaheadTuning, read_around};
use crate::simulate::cache::{CachedFile, PageState};
use crate::simulate::index::{FileAccess, FileId};
use engine::eventlog::format::PageOp;
use model::units::{PageRange, Pages};
use rustc_hash::FxHashMap;

const MAX_WINDOWS: usize = 1 << 16;

pub(crate) struct ClassicReadahead {
    tuning: ReadaheadTuning,
    /// By process and file.
    windows: FxHashMap<(u64, FileId), ReadaheadWindow>,
}

#[derive(Default)]
struct ReadaheadWindow {
    /// Where the group before the last begins.
    start: Pages,
    last_group: PageRange,
    next_group_length: Pages,
    is_sequential: bool,
}

impl ClassicReadahead {
    pub(crate) fn new(tuning: ReadaheadTuning) -> Self {
        Self { tuning, windows: FxHashMap::default() }
    }

    fn window(&mut self, access: &FileAccess, page: Pages) -> &mut ReadaheadWindow {
        if self.windows.len() > MAX_WINDOWS {
            self.windows.clear();
        }
        let window = self.windows.entry((access.pid, access.file)).or_default();
        if page == access.pages.start {
            window.begin_read(access.pages, &self.tuning);
        }
        window
    }
}

impl ReadaheadWindow {
    /// A read that begins in the window or right after it is sequential. Any other resets it.
    fn begin_read(&mut self, read: PageRange, tuning: &ReadaheadTuning) {
        if (self.start..=self.last_group.end).contains(&read.start) {
            self.is_sequential = true;
            self.next_group_length = self.next_group_length.max(tuning.min_pages);
        } else {
            *self = Self::default();
        }
        self.next_group_length = self.next_group_length.max(read.len()).min(tuning.max_pages);
    }

    /// Moves the window to `start`, and returns its new group. The next will be twice as long.
    fn advance(&mut self, start: Pages, group_start: Pages, max_pages: Pages) -> PageRange {
        self.start = start;
        self.last_group = PageRange::with_len(group_start, self.next_group_length);
        self.next_group_length = (self.next_group_length * 2).min(max_pages);
        self.last_group
    }
}

impl ReadaheadPolicy for ClassicReadahead {
    fn on_miss(&mut self, _: &CachedFile, access: &FileAccess, page: Pages) -> PageRange {
        let max_pages = self.tuning.max_pages;
        if access.op == PageOp::Fault {
            return read_around(page, max_pages);
        }
        let window = self.window(access, page);
        // Linux 2.4 assumes that it has read its whole window, so an evicted page is read alone.
        if PageRange::new(window.start, window.last_group.end).contains(page) {
            return PageRange::single(page);
        }
        let group = window.advance(page, page + Pages::ONE, max_pages);
        PageRange::new(page, group.end)
    }

    fn on_access(
        &mut self,
        file: &mut CachedFile,
        access: &FileAccess,
        page: Pages,
        found: PageState,
    ) {
        if access.op != PageOp::Read || found == PageState::Absent {
            return;
        }
        let max_pages = self.tuning.max_pages;
        let window = self.window(access, page);
        let group = window.last_group;
        if window.is_sequential && group.contains(page) {
            file.read_ahead(window.advance(group.start, group.end, max_pages));
        }
    }
}
