//! Megiddo and Modha's ARC: ghosts of both halves say which of them should have been larger.

use super::lists::Lists;
use super::{PageId, Policy};

const ONCE: u8 = 0;
const OFTEN: u8 = 1;
const ONCE_GHOSTS: u8 = 2;
const OFTEN_GHOSTS: u8 = 3;

pub struct Adaptive {
    capacity: usize,
    lists: Lists,
    /// How long `ONCE` should be.
    target: f64,
}

impl Adaptive {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, lists: Lists::default(), target: 0.0 }
    }

    fn lengths(&self) -> [usize; 4] {
        [ONCE, OFTEN, ONCE_GHOSTS, OFTEN_GHOSTS].map(|list| self.lists.length(list))
    }

    fn evict(&mut self, is_for_often: bool) -> Option<PageId> {
        let [once, often, ..] = self.lengths();
        // Truncations can leave room.
        if once + often < self.capacity {
            return None;
        }
        let is_too_long = once as f64 > self.target || (is_for_often && once as f64 == self.target);
        let (list, ghosts) = if (once > 0 && is_too_long) || often == 0 {
            (ONCE, ONCE_GHOSTS)
        } else {
            (OFTEN, OFTEN_GHOSTS)
        };
        self.lists.pop_oldest(list).inspect(|&victim| self.lists.push(ghosts, victim))
    }
}

impl Policy for Adaptive {
    fn insert(&mut self, page: PageId, _: u32) -> Option<PageId> {
        let [once, often, once_ghosts, often_ghosts] = self.lengths();
        let step = |other: usize, own: usize| (other as f64 / own as f64).max(1.0);
        let (list, victim) = match self.lists.list_of(page) {
            Some(ONCE_GHOSTS) => {
                self.target =
                    (self.target + step(often_ghosts, once_ghosts)).min(self.capacity as f64);
                (OFTEN, self.evict(false))
            }
            Some(_) => {
                self.target = (self.target - step(once_ghosts, often_ghosts)).max(0.0);
                (OFTEN, self.evict(true))
            }
            None if once >= self.capacity => (ONCE, self.lists.pop_oldest(ONCE)),
            None => {
                if once + once_ghosts >= self.capacity {
                    self.lists.pop_oldest(ONCE_GHOSTS);
                } else if (once + often + once_ghosts + often_ghosts) / 2 >= self.capacity {
                    self.lists.pop_oldest(OFTEN_GHOSTS);
                }
                (ONCE, self.evict(false))
            }
        };
        self.lists.push(list, page);
        victim
    }

    fn hit(&mut self, page: PageId, is_reuse: bool, _: u32) {
        if is_reuse {
            self.lists.push(OFTEN, page);
        }
    }

    fn remove(&mut self, page: PageId) {
        self.lists.remove(page);
    }
}
