//! LRU, FIFO and CLOCK: one queue, and three answers to a hit.

use super::lists::Lists;
use super::{PageId, Policy, Replacement};
use rustc_hash::FxHashSet;

const QUEUE: u8 = 0;

pub struct Queue {
    kind: Replacement,
    capacity: usize,
    lists: Lists,
    /// CLOCK's bit, which is clear when a page comes in.
    referenced: FxHashSet<PageId>,
}

impl Queue {
    pub fn new(kind: Replacement, capacity: usize) -> Self {
        Self { kind, capacity, lists: Lists::default(), referenced: FxHashSet::default() }
    }
}

impl Policy for Queue {
    fn insert(&mut self, page: PageId, _: u32) -> Option<PageId> {
        let mut victim = None;
        while self.lists.length(QUEUE) >= self.capacity {
            victim = self.lists.pop_oldest(QUEUE);
            if let Some(spared) = victim.take_if(|oldest| self.referenced.remove(oldest)) {
                self.lists.push(QUEUE, spared);
            }
        }
        self.lists.push(QUEUE, page);
        victim
    }

    fn hit(&mut self, page: PageId, is_reuse: bool, _: u32) {
        match self.kind {
            Replacement::Lru => self.lists.push(QUEUE, page),
            Replacement::Clock if is_reuse => drop(self.referenced.insert(page)),
            _ => {}
        }
    }

    fn remove(&mut self, page: PageId) {
        self.lists.remove(page);
        self.referenced.remove(&page);
    }
}
