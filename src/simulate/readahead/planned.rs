//! Loads a plan before the log begins. It is cut to fit the cache, as replay cuts it to its budget.

use crate::simulate::cache::PageCache;
use crate::simulate::index::PageIndex;
use anyhow::Result;
use model::plan::Plan;
use model::plan::budget::select;
use model::units::Pages;
use std::cmp::Reverse;

/// The index's limits are checked this often, so that a huge plan cannot use up all memory.
const CHECK_INTERVAL: Pages = Pages(1 << 20);

pub(crate) fn preload(
    plan: &Plan,
    capacity: Pages,
    cache: &mut PageCache,
    index: &mut PageIndex,
) -> Result<()> {
    let selected = select(plan, capacity.bytes(), false).pages;
    let mut files: Vec<_> = plan.files.iter().zip(selected).collect();
    // What is needed first is loaded last, so that it is the last to be evicted.
    files.sort_by_key(|(file, _)| Reverse(file.opened));
    for (file, pages) in files {
        let end = pages.ranges().next_back().map_or(Pages::ZERO, |last| last.end);
        let id = index.planned_file(file.path.as_bytes(), end);
        for chunk in pages.ranges().flat_map(|range| range.chunks(CHECK_INTERVAL)) {
            cache.file(index, id).read_ahead(chunk);
            index.check_limits()?;
        }
    }
    Ok(())
}
