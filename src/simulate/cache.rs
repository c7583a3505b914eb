//! One simulated page cache, which counts its misses and its reads.

use super::index::{FileId, PageId, PageIndex};
use super::policy::ReplacementPolicy;
use model::plan::cost::Model;
use model::units::{Bytes, PAGE_SIZE, PageRange, Pages};
use serde::Serialize;

/// The block layer splits a longer read.
const MAX_REQUEST: Pages = Pages(256);

/// An access, a miss and an eviction are each of one page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct CacheCounts {
    pub accesses: u64,
    pub misses: u64,
    pub requests: u64,
    pub read_bytes: Bytes,
    /// Read ahead and never used, because it was evicted or the log ended first.
    pub wasted_bytes: Bytes,
    pub evicted_before_use: u64,
    pub estimated_seconds: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum PageState {
    Absent,
    /// Read together with an earlier page of the current access. It still counts as a miss.
    Demanded,
    /// Read ahead, and not used yet.
    Unused,
    /// Unused, and its first use starts the next readahead, like Linux's `PG_readahead`.
    Marked,
    Used,
}

pub(crate) struct PageCache {
    policy: Box<dyn ReplacementPolicy>,
    /// Indexed by `PageId`. Pages past its end are absent.
    states: Vec<PageState>,
    model: Model,
    counts: CacheCounts,
}

/// One file's part of a cache, as a readahead policy sees it.
pub(crate) struct CachedFile<'a> {
    cache: &'a mut PageCache,
    index: &'a mut PageIndex,
    pub id: FileId,
    /// What is left of the current access.
    demanded: PageRange,
}

impl PageState {
    fn is_unused(self) -> bool {
        matches!(self, Self::Unused | Self::Marked)
    }
}

impl PageCache {
    pub(crate) fn new(policy: Box<dyn ReplacementPolicy>, model: &Model) -> Self {
        Self { policy, states: Vec::new(), model: *model, counts: CacheCounts::default() }
    }

    /// Uses a page, and returns the state that it was in. An absent page gets its place in the
    /// cache here, and `CachedFile::read_missed` counts its read.
    pub(crate) fn access(&mut self, index: &PageIndex, page: PageId) -> PageState {
        let found = self.state(page);
        self.counts.accesses += 1;
        if matches!(found, PageState::Absent | PageState::Demanded) {
            self.counts.misses += 1;
        }
        if found == PageState::Absent {
            self.insert(index, page, PageState::Used);
        } else {
            self.policy.hit(page, found == PageState::Used, index.next_use(page));
            self.states[page as usize] = PageState::Used;
        }
        found
    }

    pub(crate) fn file<'a>(&'a mut self, index: &'a mut PageIndex, id: FileId) -> CachedFile<'a> {
        CachedFile { cache: self, index, id, demanded: PageRange::default() }
    }

    /// Drops a page that was truncated or punched out of its file.
    pub(crate) fn remove(&mut self, page: PageId) {
        if self.state(page) == PageState::Absent {
            return;
        }
        self.policy.remove(page);
        if self.take_state(page) != PageState::Used {
            self.counts.wasted_bytes += PAGE_SIZE;
        }
    }

    /// How many pages its tables have room for.
    pub(crate) fn slots(&self) -> usize {
        self.states.len()
    }

    pub(crate) fn finish(mut self) -> CacheCounts {
        let still_unused = self.states.iter().filter(|state| state.is_unused()).count() as u64;
        self.counts.wasted_bytes += PAGE_SIZE * (still_unused + self.counts.evicted_before_use);
        self.counts
    }

    fn state(&self, page: PageId) -> PageState {
        self.states.get(page as usize).copied().unwrap_or(PageState::Absent)
    }

    /// Makes the page absent, and returns the state that it was in.
    fn take_state(&mut self, page: PageId) -> PageState {
        std::mem::replace(&mut self.states[page as usize], PageState::Absent)
    }

    fn insert(&mut self, index: &PageIndex, page: PageId, state: PageState) {
        if self.states.len() <= page as usize {
            self.states.resize(page as usize + 1, PageState::Absent);
        }
        self.states[page as usize] = state;
        if let Some(victim) = self.policy.insert(page, index.next_use(page))
            && self.take_state(victim) != PageState::Used
        {
            self.counts.evicted_before_use += 1;
        }
    }

    /// Counts one read of consecutive pages. It `is_synchronous` if a program waits for it.
    fn count_read(&mut self, length: Pages, is_synchronous: bool) {
        if length == Pages::ZERO {
            return;
        }
        self.counts.requests += length.0.div_ceil(MAX_REQUEST.0);
        self.counts.read_bytes += length.bytes();
        self.counts.estimated_seconds += if is_synchronous {
            self.model.demand_s(length)
        } else {
            self.model.read_s(None, length)
        };
    }
}

impl CachedFile<'_> {
    pub(crate) fn with_demanded(self, demanded: PageRange) -> Self {
        Self { demanded, ..self }
    }

    /// Another file in the same cache.
    pub(crate) fn other(&mut self, id: FileId) -> CachedFile<'_> {
        self.cache.file(self.index, id)
    }

    pub(crate) fn state(&self, page: Pages) -> PageState {
        self.index.find(self.id, page).map_or(PageState::Absent, |id| self.cache.state(id))
    }

    /// Sets or clears the readahead mark of a page, if that page is cached and unused.
    pub(crate) fn set_mark(&mut self, page: Pages, is_marked: bool) {
        if let Some(id) = self.index.find(self.id, page)
            && self.cache.state(id).is_unused()
        {
            let state = if is_marked { PageState::Marked } else { PageState::Unused };
            self.cache.states[id as usize] = state;
        }
    }

    /// Reads those of `pages` that are absent, with no program waiting for them.
    pub(crate) fn read_ahead(&mut self, pages: PageRange) {
        self.read(pages, None);
    }

    /// Reads the page that `PageCache::access` has just missed, and the absent ones of `wanted`.
    pub(crate) fn read_missed(&mut self, missed: Pages, wanted: PageRange) {
        let pages = PageRange::new(wanted.start.min(missed), wanted.end.max(missed + Pages::ONE));
        self.read(pages, Some(missed));
    }

    /// A page that is already cached splits the read in two.
    fn read(&mut self, pages: PageRange, missed: Option<Pages>) {
        let file_end = self.index.file_end(self.id).max(self.demanded.end);
        let mut length = Pages::ZERO;
        let mut is_synchronous = false;
        for page in pages.intersection(PageRange::up_to(file_end)).iter() {
            if Some(page) == missed {
                length += Pages::ONE;
                is_synchronous = true;
                continue;
            }
            let id = self.index.find_or_add(self.id, page);
            if self.cache.state(id) == PageState::Absent {
                let is_demanded = missed.is_some() && self.demanded.contains(page);
                let state = if is_demanded { PageState::Demanded } else { PageState::Unused };
                self.cache.insert(self.index, id, state);
                length += Pages::ONE;
            } else {
                self.cache.count_read(length, is_synchronous);
                length = Pages::ZERO;
                is_synchronous = false;
            }
        }
        self.cache.count_read(length, is_synchronous);
    }
}
