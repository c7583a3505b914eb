//! Loads a plan before the log begins, cut to the cache as replay cuts it to its budget.

use super::super::cache::Cache;
use super::super::index::Index;
use crate::eventlog::format::cell;
use crate::plan::Plan;
use crate::plan::budget::select;
use crate::plan::pages::{PAGE_BYTES, pieces};
use anyhow::Result;

const CHECK_EVERY_PAGES: u64 = 1 << 20;

pub fn preload(plan: &Plan, cache_pages: u64, cache: &mut Cache, index: &mut Index) -> Result<()> {
    let fitting = select(plan, cache_pages * PAGE_BYTES, false).pages;
    let mut files: Vec<_> = plan.files.iter().zip(fitting).collect();
    // What is needed first comes last, and so is the last to be evicted.
    files.sort_by_key(|(file, _)| std::cmp::Reverse(file.opened));
    for (file, pages) in files {
        let end = pages.runs().next_back().map_or(0, |last| last.end);
        let file = index.planned_file(cell(file.path.as_bytes()).as_bytes(), end);
        for run in pages.runs().flat_map(|run| pieces(run, CHECK_EVERY_PAGES)) {
            cache.view(index, file).read_ahead(run);
            index.check_size()?;
        }
    }
    Ok(())
}
