//! Johnson and Shasha's full 2Q. Only a page that is missed soon after its eviction enters `MAIN`.

use super::lists::PageLists;
use super::{AccessNumber, PageId, ReplacementPolicy};

const NEW: u8 = 0;
const MAIN: u8 = 1;
/// Pages that were lately evicted from `NEW`. They take no room in the cache.
const GHOSTS: u8 = 2;

pub(crate) struct TwoQueuePolicy {
    capacity: usize,
    lists: PageLists,
}

impl TwoQueuePolicy {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, lists: PageLists::default() }
    }

    /// As the paper advises, `NEW` gets a quarter of the capacity, and `GHOSTS` is limited to half.
    fn evict(&mut self) -> Option<PageId> {
        if self.lists.length(NEW) <= self.capacity / 4 {
            return self.lists.pop_oldest(MAIN);
        }
        let victim = self.lists.pop_oldest(NEW)?;
        self.lists.push(GHOSTS, victim);
        if self.lists.length(GHOSTS) > self.capacity / 2 {
            self.lists.pop_oldest(GHOSTS);
        }
        Some(victim)
    }
}

impl ReplacementPolicy for TwoQueuePolicy {
    fn insert(&mut self, page: PageId, _: AccessNumber) -> Option<PageId> {
        let list = if self.lists.list_of(page) == Some(GHOSTS) { MAIN } else { NEW };
        self.lists.remove(page);
        let is_full = self.lists.length(NEW) + self.lists.length(MAIN) >= self.capacity;
        let victim = if is_full { self.evict() } else { None };
        self.lists.push(list, page);
        victim
    }

    fn hit(&mut self, page: PageId, _: bool, _: AccessNumber) {
        if self.lists.list_of(page) == Some(MAIN) {
            self.lists.push(MAIN, page);
        }
    }

    fn remove(&mut self, page: PageId) {
        self.lists.remove(page);
    }
}
