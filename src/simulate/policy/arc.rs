//! Megiddo and Modha's adaptive replacement cache, ARC.
//!
//! One list holds the pages that were used once, and another those that were used again. Each has
//! a list of ghosts, which are pages that it evicted lately. A miss on a ghost makes its list grow.

use super::lists::PageLists;
use super::{AccessNumber, PageId, ReplacementPolicy};

// The paper calls these T1, T2, B1 and B2.
const RECENT: u8 = 0;
const FREQUENT: u8 = 1;
const RECENT_GHOSTS: u8 = 2;
const FREQUENT_GHOSTS: u8 = 3;

pub(crate) struct ArcPolicy {
    capacity: usize,
    lists: PageLists,
    /// How long `RECENT` should be.
    target: f64,
}

impl ArcPolicy {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, lists: PageLists::default(), target: 0.0 }
    }

    fn lengths(&self) -> [usize; 4] {
        [RECENT, FREQUENT, RECENT_GHOSTS, FREQUENT_GHOSTS].map(|list| self.lists.length(list))
    }

    /// The paper's REPLACE.
    fn evict(&mut self, is_for_frequent_ghost: bool) -> Option<PageId> {
        let [recent, frequent, ..] = self.lengths();
        // A truncated file can leave room in a cache that was full.
        if recent + frequent < self.capacity {
            return None;
        }
        let length = recent as f64;
        let is_too_long = length > self.target || (is_for_frequent_ghost && length == self.target);
        let (list, ghosts) = if (recent > 0 && is_too_long) || frequent == 0 {
            (RECENT, RECENT_GHOSTS)
        } else {
            (FREQUENT, FREQUENT_GHOSTS)
        };
        let victim = self.lists.pop_oldest(list)?;
        self.lists.push(ghosts, victim);
        Some(victim)
    }
}

impl ReplacementPolicy for ArcPolicy {
    fn insert(&mut self, page: PageId, _: AccessNumber) -> Option<PageId> {
        let [recent, frequent, recent_ghosts, frequent_ghosts] = self.lengths();
        let step = |other: usize, own: usize| (other as f64 / own as f64).max(1.0);
        let (list, victim) = match self.lists.list_of(page) {
            Some(RECENT_GHOSTS) => {
                let target = self.target + step(frequent_ghosts, recent_ghosts);
                self.target = target.min(self.capacity as f64);
                (FREQUENT, self.evict(false))
            }
            // The page is absent, so this is `FREQUENT_GHOSTS`.
            Some(_) => {
                let target = self.target - step(recent_ghosts, frequent_ghosts);
                self.target = target.max(0.0);
                (FREQUENT, self.evict(true))
            }
            None if recent >= self.capacity => (RECENT, self.lists.pop_oldest(RECENT)),
            None => {
                let total = recent + frequent + recent_ghosts + frequent_ghosts;
                if recent + recent_ghosts >= self.capacity {
                    self.lists.pop_oldest(RECENT_GHOSTS);
                } else if total / 2 >= self.capacity {
                    self.lists.pop_oldest(FREQUENT_GHOSTS);
                }
                (RECENT, self.evict(false))
            }
        };
        self.lists.push(list, page);
        victim
    }

    fn hit(&mut self, page: PageId, is_reuse: bool, _: AccessNumber) {
        if is_reuse {
            self.lists.push(FREQUENT, page);
        }
    }

    fn remove(&mut self, page: PageId) {
        self.lists.remove(page);
    }
}
