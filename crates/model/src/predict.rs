//! Guesses the next event from the last few, for events of any kind.
//!
//! A context is a sequence of up to `depth` events, and remembers the events that have followed
//! it. The guess comes from the most confident context that matches the latest events, so a short
//! context serves while a longer one is still unknown.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub const MAX_DEPTH: u8 = 32;
const MAX_FOLLOWERS: usize = 4;
/// A context's weights are multiplied by this each time that it occurs, so that old habits fade.
const DECAY: f32 = 0.9;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Predictor<E: Ord> {
    depth: u8,
    max_contexts: u32,
    contexts: BTreeMap<Vec<E>, ContextStats<E>>,
    /// The last `depth` events, oldest first.
    recent: Vec<E>,
    event_count: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct ContextStats<E> {
    /// The events that have followed this context, each with its weight, heaviest first.
    followers: Vec<(E, f32)>,
    /// The predictor's `event_count` when this context last occurred.
    last_seen: u64,
}

impl<E: Ord + Clone> Predictor<E> {
    pub fn new(depth: u8, max_contexts: u32) -> Self {
        Self {
            depth: depth.min(MAX_DEPTH),
            max_contexts,
            contexts: BTreeMap::new(),
            recent: Vec::new(),
            event_count: 0,
        }
    }

    pub fn learn(&mut self, event: E) {
        self.event_count = self.event_count.saturating_add(1);
        for start in 0..self.recent.len() {
            let context = self.recent[start..].to_vec();
            let stats = self.contexts.entry(context).or_insert_with(ContextStats::new);
            stats.count(&event);
            stats.last_seen = self.event_count;
        }
        self.recent.push(event);
        self.recent.drain(..self.recent.len().saturating_sub(self.depth.into()));
        if self.contexts.len() > self.max_contexts as usize {
            self.forget_oldest();
        }
    }

    /// The likeliest next event, with a confidence from 0 to 1.
    pub fn guess(&self) -> Option<(&E, f32)> {
        self.guess_after(&self.recent)
    }

    /// Guesses several events, each on the assumption that the guesses before it were right.
    /// It stops when the product of their confidences falls below `min_confidence`.
    pub fn chain(&self, min_confidence: f32, max_events: usize) -> Vec<E> {
        let mut events = self.recent.clone();
        let mut product = 1.0;
        for _ in 0..max_events {
            match self.guess_after(&events) {
                Some((next, confidence)) if product * confidence >= min_confidence => {
                    product *= confidence;
                    events.push(next.clone());
                }
                _ => break,
            }
        }
        events.split_off(self.recent.len())
    }

    /// Forgets all about the events for which `keep` is false.
    pub fn retain(&mut self, keep: impl Fn(&E) -> bool) {
        self.recent.retain(&keep);
        self.contexts.retain(|context, stats| {
            stats.followers.retain(|(event, _)| keep(event));
            !stats.followers.is_empty() && context.iter().all(&keep)
        });
    }

    pub fn context_count(&self) -> usize {
        self.contexts.len()
    }

    fn guess_after(&self, events: &[E]) -> Option<(&E, f32)> {
        (1..=events.len().min(self.depth.into()))
            .filter_map(|length| self.contexts.get(&events[events.len() - length..])?.guess(length))
            .max_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// Forgets the oldest contexts until a quarter of the table is free, so that this seldom has to
    /// run.
    fn forget_oldest(&mut self) {
        let mut times: Vec<u64> = self.contexts.values().map(|stats| stats.last_seen).collect();
        let excess = times.len() - self.max_contexts as usize * 3 / 4;
        let (_, &mut newest_to_forget, _) = times.select_nth_unstable(excess - 1);
        self.contexts.retain(|_, stats| stats.last_seen > newest_to_forget);
    }
}

impl<E: PartialEq + Clone> ContextStats<E> {
    /// Most contexts only ever have one follower.
    fn new() -> Self {
        Self { followers: Vec::with_capacity(1), last_seen: 0 }
    }

    fn count(&mut self, event: &E) {
        for (_, weight) in &mut self.followers {
            *weight *= DECAY;
        }
        match self.followers.iter_mut().find(|(follower, _)| follower == event) {
            Some((_, weight)) => *weight += 1.0,
            None => {
                self.followers.truncate(MAX_FOLLOWERS - 1);
                self.followers.push((event.clone(), 1.0));
            }
        }
        self.followers.sort_by(|a, b| b.1.total_cmp(&a.1));
    }

    /// The heaviest follower of a context of `length` events, with its share of the weight.
    fn guess(&self, length: usize) -> Option<(&E, f32)> {
        let (event, weight) = self.followers.first()?;
        let seen: f32 = self.followers.iter().map(|(_, weight)| weight).sum();
        // Some weight is set aside for followers not seen yet. A long context seldom recurs by
        // chance, so it sets aside less.
        let unseen = ((length * length) as f32).recip();
        Some((event, weight / (seen + unseen)))
    }
}

#[cfg(test)]
mod tests;
