//! Replacement policies, which choose the page to evict when the cache is full.

mod arc;
mod lists;
mod optimum;
mod queue;
mod two_queues;

use super::index::{AccessNumber, PageId};
use model::units::{Pages, to_usize};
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

/// `next_use` is the page's next access in the log. It is known only when the optimum runs.
pub(super) trait ReplacementPolicy {
    /// Adds an absent page, and returns the page that was evicted to make room for it.
    fn insert(&mut self, page: PageId, next_use: AccessNumber) -> Option<PageId>;
    /// `is_reuse` is false at the first use of a page that was read ahead, which is no sign that
    /// the page is used often.
    fn hit(&mut self, page: PageId, is_reuse: bool, next_use: AccessNumber);
    fn remove(&mut self, page: PageId);
}

impl Replacement {
    /// `capacity` must not be 0.
    pub(super) fn policy(self, capacity: Pages) -> Box<dyn ReplacementPolicy> {
        let capacity = to_usize(capacity.0);
        match self {
            Self::Lru => Box::new(queue::QueuePolicy::lru(capacity)),
            Self::Fifo => Box::new(queue::QueuePolicy::fifo(capacity)),
            Self::Clock => Box::new(queue::QueuePolicy::clock(capacity)),
            Self::TwoQueues => Box::new(two_queues::TwoQueuePolicy::new(capacity)),
            Self::Arc => Box::new(arc::ArcPolicy::new(capacity)),
            Self::Opt => Box::new(optimum::OptimalPolicy::new(capacity)),
        }
    }
}
