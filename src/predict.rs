//! Guesses the next event from the last few, for events of any kind.
//!
//! Each run of up to `depth` events remembers what has followed it. The guess comes from the run
//! that is surest, so a short one stands in while a longer one is unknown.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub const MAX_DEPTH: u8 = 32;
const FOLLOWERS_KEPT: usize = 4;
/// What is left of a weight each time that its run comes up again, so that habits can change.
const DECAY: f32 = 0.9;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Predictor<E: Ord> {
    depth: u8,
    most_contexts: u32,
    contexts: BTreeMap<Vec<E>, Context<E>>,
    recent: Vec<E>,
    events: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Context<E> {
    /// Heaviest first.
    followers: Vec<(E, f32)>,
    last_seen: u64,
}

impl<E: Ord + Clone> Predictor<E> {
    pub fn new(depth: u8, most_contexts: u32) -> Self {
        let depth = depth.min(MAX_DEPTH);
        Self { depth, most_contexts, contexts: BTreeMap::new(), recent: Vec::new(), events: 0 }
    }

    pub fn learn(&mut self, event: E) {
        self.events = self.events.saturating_add(1);
        for start in 0..self.recent.len() {
            let new = || Context { followers: Vec::with_capacity(1), last_seen: 0 };
            let context = self.contexts.entry(self.recent[start..].to_vec()).or_insert_with(new);
            context.count(&event);
            context.last_seen = self.events;
        }
        self.recent.push(event);
        self.recent.drain(..self.recent.len().saturating_sub(self.depth.into()));
        if self.contexts.len() > self.most_contexts as usize {
            self.forget_oldest();
        }
    }

    /// The likeliest next event, and how sure that is, from 0 to 1.
    pub fn guess(&self) -> Option<(&E, f32)> {
        self.guess_after(&self.recent)
    }

    /// The next events, each supposing those before it, while all of them are this sure together.
    pub fn chain(&self, least_confidence: f32, most: usize) -> Vec<E> {
        let (mut run, mut confidence) = (self.recent.clone(), 1.0);
        let step = || {
            let (next, sure) = self.guess_after(&run)?;
            confidence *= sure;
            run.push(next.clone());
            (confidence >= least_confidence).then(|| next.clone())
        };
        std::iter::from_fn(step).take(most).collect()
    }

    /// What comes next does not follow from what came before.
    pub fn begin_anew(&mut self) {
        self.recent.clear();
    }

    /// Leaves no trace of the events that `keep` refuses.
    pub fn retain(&mut self, keep: impl Fn(&E) -> bool) {
        self.recent.retain(&keep);
        self.contexts.retain(|run, context| {
            context.followers.retain(|(event, _)| keep(event));
            !context.followers.is_empty() && run.iter().all(&keep)
        });
    }

    /// Every event that could be guessed, some more than once.
    pub fn followers(&self) -> impl Iterator<Item = &E> {
        self.contexts.values().flat_map(|context| &context.followers).map(|(event, _)| event)
    }

    pub fn contexts(&self) -> usize {
        self.contexts.len()
    }

    fn guess_after(&self, run: &[E]) -> Option<(&E, f32)> {
        let lengths = 1..=run.len().min(self.depth.into());
        let guesses = lengths.filter_map(|length| {
            let followers = &self.contexts.get(&run[run.len() - length..])?.followers;
            let (event, weight) = followers.first()?;
            let total: f32 = followers.iter().map(|(_, weight)| weight).sum();
            // A long run seldom recurs by chance, so one sighting of it says more.
            Some((event, weight / (total + ((length * length) as f32).recip())))
        });
        guesses.max_by(|a, b| a.1.total_cmp(&b.1))
    }

    fn forget_oldest(&mut self) {
        let mut ages: Vec<u64> = self.contexts.values().map(|context| context.last_seen).collect();
        let excess = ages.len() - self.most_contexts as usize * 3 / 4;
        let newest_dropped = *ages.select_nth_unstable(excess - 1).1;
        self.contexts.retain(|_, context| context.last_seen > newest_dropped);
    }
}

impl<E: PartialEq + Clone> Context<E> {
    fn count(&mut self, event: &E) {
        self.followers.iter_mut().for_each(|(_, weight)| *weight *= DECAY);
        match self.followers.iter_mut().find(|(known, _)| known == event) {
            Some((_, weight)) => *weight += 1.0,
            None => {
                self.followers.truncate(FOLLOWERS_KEPT - 1);
                self.followers.push((event.clone(), 1.0));
            }
        }
        self.followers.sort_by(|a, b| b.1.total_cmp(&a.1));
    }
}
