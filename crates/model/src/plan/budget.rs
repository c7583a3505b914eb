//! Cuts a plan to the memory that it may fill.

use super::Plan;
use super::pages::PageSet;
use crate::order::Order;
use crate::units::{Bytes, Pages};

pub struct Selection {
    /// The pages to load, with one entry for each file of the plan.
    pub pages: Vec<PageSet>,
    /// The planned bytes that did not fit.
    pub cut: Bytes,
}

/// Selects the pages that fit into `budget`. Users' pages are dropped before the system's. Within
/// each group, pages that only one boot used go first, and then those that are used latest.
pub fn select(plan: &Plan, budget: Bytes, with_withheld: bool) -> Selection {
    let nothing = PageSet::default();
    let mut wanted = Vec::new();
    for (index, file) in plan.files.iter().enumerate() {
        let withheld = if with_withheld { &nothing } else { &file.withheld };
        for span in &file.spans {
            let rank = (file.opener, span.info, span.time);
            wanted.extend(withheld.gaps(span.pages).map(|pages| (rank, index, pages)));
        }
    }
    let total: Pages = wanted.iter().map(|(.., pages)| pages.len()).sum();
    let mut room = budget.pages_floor();
    let cut = (total - room).bytes();
    if total > room {
        wanted.order_by_key(|(rank, ..)| *rank);
        for (.., pages) in &mut wanted {
            pages.end = pages.end.min(pages.start + room);
            room -= pages.len();
        }
        wanted.order_by_key(|(_, index, pages)| (*index, pages.start));
    }
    let mut pages = vec![nothing; plan.files.len()];
    for (_, index, range) in wanted {
        pages[index].push(range);
    }
    Selection { pages, cut }
}
