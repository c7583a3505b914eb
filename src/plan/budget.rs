//! Cuts a plan to the memory that it may fill.

use super::Plan;
use super::pages::{PAGE_BYTES, PageSet, length};

/// The pages of each file to load, and the bytes that did not fit.
pub struct Selection {
    pub pages: Vec<PageSet>,
    pub cut_bytes: u64,
}

/// Gives up users' pages before the system's: first those that only one boot used, then the latest.
pub fn select(plan: &Plan, budget_bytes: u64, with_withheld: bool) -> Selection {
    let nothing = PageSet::default();
    let mut wanted = Vec::new();
    for (index, file) in plan.files.iter().enumerate() {
        let withheld = if with_withheld { &nothing } else { &file.withheld };
        for span in &file.spans {
            let rank = (span.opener, span.boots == 1, span.first_use);
            wanted.extend(withheld.gaps(span.pages.clone()).map(|pages| (rank, index, pages)));
        }
    }
    let total: u64 = wanted.iter().map(|(.., pages)| length(pages)).sum();
    let mut room = budget_bytes / PAGE_BYTES;
    let cut_bytes = total.saturating_sub(room).saturating_mul(PAGE_BYTES);
    if cut_bytes > 0 {
        wanted.sort_by_key(|(rank, ..)| *rank);
        for (.., pages) in &mut wanted {
            pages.end = pages.end.min(pages.start + room);
            room -= length(pages);
        }
        wanted.sort_by_key(|(_, index, pages)| (*index, pages.start));
    }
    let mut pages = vec![nothing; plan.files.len()];
    wanted.into_iter().for_each(|(_, index, run)| pages[index].push(run));
    Selection { pages, cut_bytes }
}
