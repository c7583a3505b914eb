//! Wu Fengguang's context readahead, which keeps no state for a stream.
//!
//! The pages behind a stream that are still cached show how far it reads within a page's life.
//! That is its thrashing threshold: pages read further ahead would be evicted before their use.

use super::{Access, Pages, Readahead, State, Tuning, View, around_fault};

/// The next read starts when this share of the last is still to be used.
const LOOKAHEAD_DIVISOR: u64 = 8;

pub struct Context(pub Tuning);

impl Context {
    /// How many pages from `page` on are safe to hold.
    fn safe_pages(&self, view: &View, page: u64) -> u64 {
        let Tuning { least_pages, most_pages, ratio, hit_rate, .. } = self.0;
        let enough = 2 * most_pages * 100 / ratio;
        let behind = (page.saturating_sub(enough)..page).rev().map(|page| view.state(page));
        let (mut history, mut used, mut gap) = (0, 0, 0);
        for state in behind {
            // What a sparse stream skips is evicted sooner than what it uses.
            gap = if state == State::Absent { gap + 1 } else { 0 };
            if gap >= hit_rate {
                break;
            }
            history += 1;
            used += u64::from(state == State::Used);
        }
        let threshold = match history {
            _ if (used + 1) * hit_rate < history => 0,
            // A stream that has lost nothing since the start of its file can afford more.
            _ if history == page => 2 * history,
            _ => history,
        };
        (threshold * ratio / 100).max(least_pages)
    }

    fn follows_history(&self, view: &View, page: u64) -> bool {
        let near = page.saturating_sub(self.0.hit_rate)..page;
        page == 0 || near.into_iter().any(|page| view.state(page) == State::Used)
    }
}

impl Readahead for Context {
    fn missed(&mut self, view: &mut View, access: &Access, page: u64) -> Pages {
        around_fault(access, page, &self.0).unwrap_or_else(|| {
            let safe =
                if self.follows_history(view, page) { self.safe_pages(view, page) } else { 0 };
            page..page + safe.max(access.pages.end - page).min(self.0.most_pages)
        })
    }

    fn used(&mut self, view: &mut View, access: &Access, page: u64, found: State) {
        if access.op != super::Op::Read || !matches!(found, State::Absent | State::Marked) {
            return;
        }
        let reach = page + 2 * self.0.most_pages;
        let first_absent =
            |view: &View| (page + 1..reach).find(|&page| view.state(page) == State::Absent);
        let Some(mut end) = first_absent(view) else { return };
        if found == State::Marked {
            let limit = (page + 1 + self.safe_pages(view, page + 1)).min(end + self.0.most_pages);
            view.read_ahead(end..limit);
            end = end.max(limit);
        }
        let lookahead = (end - page) / LOOKAHEAD_DIVISOR;
        // A sparse stream may step over any one page.
        (page + 1..end).for_each(|at| view.mark(at, at >= end - lookahead));
    }
}
