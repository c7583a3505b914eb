//! Belady's optimum: the page that is needed last gives way.

use super::{PageId, Policy};
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;

pub struct Optimum {
    capacity: usize,
    next_uses: FxHashMap<PageId, u32>,
    by_next_use: BTreeSet<(u32, PageId)>,
}

impl Optimum {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, next_uses: FxHashMap::default(), by_next_use: BTreeSet::new() }
    }
}

impl Policy for Optimum {
    fn insert(&mut self, page: PageId, next_use: u32) -> Option<PageId> {
        let victim = self.by_next_use.last().filter(|_| self.next_uses.len() >= self.capacity);
        let victim = victim.map(|(_, page)| *page).inspect(|&victim| self.remove(victim));
        self.hit(page, false, next_use);
        victim
    }

    fn hit(&mut self, page: PageId, _: bool, next_use: u32) {
        self.remove(page);
        self.next_uses.insert(page, next_use);
        self.by_next_use.insert((next_use, page));
    }

    fn remove(&mut self, page: PageId) {
        self.next_uses.remove(&page).map(|next_use| self.by_next_use.remove(&(next_use, page)));
    }
}
