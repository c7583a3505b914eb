//! Johnson and Shasha's full 2Q: a page earns the main queue by coming back soon after it left.

use super::lists::Lists;
use super::{PageId, Policy};

const NEW: u8 = 0;
const MAIN: u8 = 1;
/// Pages that have left `NEW`, remembered but not held.
const GHOSTS: u8 = 2;

pub struct TwoQueues {
    capacity: usize,
    lists: Lists,
}

impl TwoQueues {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, lists: Lists::default() }
    }

    /// A quarter of the cache is for new pages, and half as many ghosts as it has pages are kept.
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

impl Policy for TwoQueues {
    fn insert(&mut self, page: PageId, _: u32) -> Option<PageId> {
        let list = if self.lists.list_of(page) == Some(GHOSTS) { MAIN } else { NEW };
        self.lists.remove(page);
        let is_full = self.lists.length(NEW) + self.lists.length(MAIN) >= self.capacity;
        let victim = is_full.then(|| self.evict()).flatten();
        self.lists.push(list, page);
        victim
    }

    fn hit(&mut self, page: PageId, _: bool, _: u32) {
        if self.lists.list_of(page) == Some(MAIN) {
            self.lists.push(MAIN, page);
        }
    }

    fn remove(&mut self, page: PageId) {
        self.lists.remove(page);
    }
}
