//! Wu Fengguang's context readahead, which keeps no state for a stream.
//!
//! The pages behind a stream that are still cached are its history. They show how far the stream
//! gets before a page is evicted. That distance is its thrashing threshold, because pages that
//! are read further ahead would be evicted before their use.

use super::{ReadaheadPolicy, ReadaheadTuning, read_around};
use crate::simulate::cache::{CachedFile, PageState};
use crate::simulate::index::FileAccess;
use engine::eventlog::format::PageOp;
use model::units::{PageRange, Pages};

/// The next read starts when an eighth of the pages that were read ahead is still unused.
const LOOKAHEAD_DIVISOR: u64 = 8;

pub(crate) struct ContextReadahead {
    tuning: ReadaheadTuning,
}

impl ContextReadahead {
    pub(crate) fn new(tuning: ReadaheadTuning) -> Self {
        Self { tuning }
    }

    /// How many pages from `page` on can be cached without thrashing.
    fn safe_length(&self, file: &CachedFile, page: Pages) -> Pages {
        let threshold = self.thrashing_threshold(file, page);
        (threshold * self.tuning.ratio / 100).max(self.tuning.min_pages)
    }

    fn thrashing_threshold(&self, file: &CachedFile, page: Pages) -> Pages {
        let ReadaheadTuning { max_pages, ratio, hit_rate, .. } = self.tuning;
        // This much history already allows two reads of the largest size.
        let max_history = max_pages * 2 * 100 / ratio;
        let (mut history, mut used) = (Pages::ZERO, Pages::ZERO);
        let mut gap = 0;
        for earlier in PageRange::new(page - max_history, page).iter().rev() {
            let state = file.state(earlier);
            // The pages that a sparse stream skips are evicted first, so a short gap is allowed.
            gap = if state == PageState::Absent { gap + 1 } else { 0 };
            if gap >= hit_rate {
                break;
            }
            history += Pages::ONE;
            if state == PageState::Used {
                used += Pages::ONE;
            }
        }
        if (used + Pages::ONE) * hit_rate < history {
            // Too few of these pages were used for this to be a stream.
            Pages::ZERO
        } else if history == page {
            // Nothing was evicted since the start of the file, so the real threshold is higher.
            history * 2
        } else {
            history
        }
    }

    fn is_sequential(&self, file: &CachedFile, page: Pages) -> bool {
        let just_before = PageRange::new(page - Pages(self.tuning.hit_rate), page);
        page == Pages::ZERO || just_before.iter().any(|page| file.state(page) == PageState::Used)
    }
}

impl ReadaheadPolicy for ContextReadahead {
    fn on_miss(&mut self, file: &CachedFile, access: &FileAccess, page: Pages) -> PageRange {
        if access.op == PageOp::Fault {
            return read_around(page, self.tuning.max_pages);
        }
        let mut length = access.pages.end - page;
        if self.is_sequential(file, page) {
            length = length.max(self.safe_length(file, page));
        }
        PageRange::with_len(page, length.min(self.tuning.max_pages))
    }

    fn on_access(
        &mut self,
        file: &mut CachedFile,
        access: &FileAccess,
        page: Pages,
        found: PageState,
    ) {
        if access.op != PageOp::Read || !matches!(found, PageState::Absent | PageState::Marked) {
            return;
        }
        let max_pages = self.tuning.max_pages;
        let next = page + Pages::ONE;
        let mut ahead = PageRange::new(next, page + max_pages * 2).iter();
        let Some(mut cached_end) = ahead.find(|&page| file.state(page) == PageState::Absent) else {
            return;
        };
        if found == PageState::Marked {
            let end = (next + self.safe_length(file, next)).min(cached_end + max_pages);
            file.read_ahead(PageRange::new(cached_end, end));
            cached_end = cached_end.max(end);
        }
        // A sparse stream may skip any one page, so all the last ones are marked.
        let first_marked = cached_end - (cached_end - page) / LOOKAHEAD_DIVISOR;
        for later in PageRange::new(next, cached_end).iter() {
            file.set_mark(later, later >= first_marked);
        }
    }
}
