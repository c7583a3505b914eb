//! LRU, FIFO and CLOCK. Each keeps one queue, and they differ only in what a hit does.

use super::lists::PageLists;
use super::{AccessNumber, PageId, ReplacementPolicy};
use rustc_hash::FxHashSet;

const QUEUE: u8 = 0;

pub(crate) struct QueuePolicy {
    on_hit: HitAction,
    capacity: usize,
    lists: PageLists,
    /// The pages whose CLOCK bit is set. A page comes in with its bit clear.
    referenced: FxHashSet<PageId>,
}

enum HitAction {
    Nothing,
    Requeue,
    SetReferenced,
}

impl QueuePolicy {
    pub(crate) fn lru(capacity: usize) -> Self {
        Self::new(HitAction::Requeue, capacity)
    }

    pub(crate) fn fifo(capacity: usize) -> Self {
        Self::new(HitAction::Nothing, capacity)
    }

    pub(crate) fn clock(capacity: usize) -> Self {
        Self::new(HitAction::SetReferenced, capacity)
    }

    fn new(on_hit: HitAction, capacity: usize) -> Self {
        Self { on_hit, capacity, lists: PageLists::default(), referenced: FxHashSet::default() }
    }

    /// A referenced page loses its bit and gets a second chance.
    fn evict(&mut self) -> Option<PageId> {
        loop {
            let oldest = self.lists.pop_oldest(QUEUE)?;
            if !self.referenced.remove(&oldest) {
                return Some(oldest);
            }
            self.lists.push(QUEUE, oldest);
        }
    }
}

impl ReplacementPolicy for QueuePolicy {
    fn insert(&mut self, page: PageId, _: AccessNumber) -> Option<PageId> {
        let is_full = self.lists.length(QUEUE) >= self.capacity;
        let victim = if is_full { self.evict() } else { None };
        self.lists.push(QUEUE, page);
        victim
    }

    fn hit(&mut self, page: PageId, is_reuse: bool, _: AccessNumber) {
        match self.on_hit {
            HitAction::Requeue => self.lists.push(QUEUE, page),
            HitAction::SetReferenced if is_reuse => {
                self.referenced.insert(page);
            }
            HitAction::SetReferenced | HitAction::Nothing => {}
        }
    }

    fn remove(&mut self, page: PageId) {
        self.lists.remove(page);
        self.referenced.remove(&page);
    }
}
