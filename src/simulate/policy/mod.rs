//! Which page gives way when the cache is full.

mod adaptive;
mod lists;
mod optimum;
mod queue;
mod two_queues;

use super::index::PageId;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Replacement {
    Lru,
    Fifo,
    Clock,
    #[value(name = "2q")]
    #[serde(rename = "2q")]
    TwoQueues,
    Arc,
    /// Belady's optimum, which knows the future
    Opt,
}

/// `next_use` is the place in the log of the page's next access. Only the optimum is told the truth.
pub(super) trait Policy {
    /// Takes in an absent page, and returns the one that it evicts.
    fn insert(&mut self, page: PageId, next_use: u32) -> Option<PageId>;
    /// The first use of a page that was read ahead is no `reuse`, and says nothing of its worth.
    fn hit(&mut self, page: PageId, is_reuse: bool, next_use: u32);
    fn remove(&mut self, page: PageId);
}

impl Replacement {
    /// `capacity` must not be 0.
    pub(super) fn policy(self, capacity: usize) -> Box<dyn Policy> {
        match self {
            Self::Lru | Self::Fifo | Self::Clock => Box::new(queue::Queue::new(self, capacity)),
            Self::TwoQueues => Box::new(two_queues::TwoQueues::new(capacity)),
            Self::Arc => Box::new(adaptive::Adaptive::new(capacity)),
            Self::Opt => Box::new(optimum::Optimum::new(capacity)),
        }
    }
}
