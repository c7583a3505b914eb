//! Linux 2.4's readahead. Each open file has one window, made of its last two groups of pages.
//!
//! The log has no opens, so a process stands for an open, and no times, so no page is in in_flight.

use super::super::index::FileId;
use super::{Access, Op, Pages, Readahead, State, Tuning, View, around_fault};
use crate::plan::pages::length;
use rustc_hash::FxHashMap;

const MAX_WINDOWS: usize = 1 << 16;

pub struct Classic {
    tuning: Tuning,
    windows: FxHashMap<(u64, FileId), Window>,
}

#[derive(Default)]
struct Window {
    /// Where the group before the last begins.
    start: u64,
    group: Pages,
    next_pages: u64,
    is_sequential: bool,
}

impl Classic {
    pub fn new(tuning: Tuning) -> Self {
        Self { tuning, windows: FxHashMap::default() }
    }

    /// A read that begins in the window goes on with it, and any other starts afresh.
    fn window(&mut self, access: &Access, page: u64) -> &mut Window {
        if self.windows.len() > MAX_WINDOWS {
            self.windows.clear();
        }
        let window = self.windows.entry((access.pid, access.file)).or_default();
        if page == access.pages.start {
            let is_sequential = (window.start..=window.group.end).contains(&page);
            if !is_sequential {
                *window = Window::default();
            }
            let least = if is_sequential { self.tuning.least_pages } else { 0 };
            window.next_pages =
                window.next_pages.max(length(&access.pages)).max(least).min(self.tuning.most_pages);
            window.is_sequential = is_sequential;
        }
        window
    }
}

impl Window {
    fn advance(&mut self, group_start: u64, window_start: u64, most_pages: u64) -> Pages {
        (self.start, self.group) = (window_start, group_start..group_start + self.next_pages);
        self.next_pages = (2 * self.next_pages).min(most_pages);
        self.group.clone()
    }
}

impl Readahead for Classic {
    fn missed(&mut self, _: &mut View, access: &Access, page: u64) -> Pages {
        if let Some(pages) = around_fault(access, page, &self.tuning) {
            return pages;
        }
        let most_pages = self.tuning.most_pages;
        let window = self.window(access, page);
        // It takes a page of its window to be on its way, so one that was evicted is read alone.
        if (window.start..window.group.end).contains(&page) {
            return page..page + 1;
        }
        page..window.advance(page + 1, page, most_pages).end
    }

    fn used(&mut self, view: &mut View, access: &Access, page: u64, found: State) {
        let most_pages = self.tuning.most_pages;
        if access.op == Op::Read && found != State::Absent {
            let window = self.window(access, page);
            if window.is_sequential && window.group.contains(&page) {
                view.read_ahead(window.advance(window.group.end, window.group.start, most_pages));
            }
        }
    }
}
