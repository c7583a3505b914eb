//! Belady's optimum, which evicts the page whose next use is furthest away.

use super::{AccessNumber, PageId, ReplacementPolicy};
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;

pub(crate) struct OptimalPolicy {
    capacity: usize,
    next_uses: FxHashMap<PageId, AccessNumber>,
    by_next_use: BTreeSet<(AccessNumber, PageId)>,
}

impl OptimalPolicy {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, next_uses: FxHashMap::default(), by_next_use: BTreeSet::new() }
    }

    fn evict(&mut self) -> Option<PageId> {
        let (_, victim) = self.by_next_use.pop_last()?;
        self.next_uses.remove(&victim);
        Some(victim)
    }

    fn set_next_use(&mut self, page: PageId, next_use: AccessNumber) {
        self.remove(page);
        self.next_uses.insert(page, next_use);
        self.by_next_use.insert((next_use, page));
    }
}

impl ReplacementPolicy for OptimalPolicy {
    fn insert(&mut self, page: PageId, next_use: AccessNumber) -> Option<PageId> {
        let is_full = self.next_uses.len() >= self.capacity;
        let victim = if is_full { self.evict() } else { None };
        self.set_next_use(page, next_use);
        victim
    }

    fn hit(&mut self, page: PageId, _: bool, next_use: AccessNumber) {
        self.set_next_use(page, next_use);
    }

    fn remove(&mut self, page: PageId) {
        if let Some(next_use) = self.next_uses.remove(&page) {
            self.by_next_use.remove(&(next_use, page));
        }
    }
}
