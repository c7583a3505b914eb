//! Sets of pages within one file or device.

use serde::{Deserialize, Serialize};
use std::ops::Range;

/// The unit of every plan, whatever the machine's own page size, so that plans are portable.
pub const PAGE_BYTES: u64 = 4096;
/// No page lies beyond this, so sums of byte counts cannot overflow.
pub const PAGE_LIMIT: u64 = 1 << 36;

pub type Pages = Range<u64>;

/// The pages that a file of this size occupies.
pub fn pages_in(bytes: u64) -> u64 {
    bytes.div_ceil(PAGE_BYTES).min(PAGE_LIMIT)
}

pub fn length(pages: &Pages) -> u64 {
    pages.end - pages.start
}

/// Cuts a range into consecutive pieces of at most `most` pages.
pub fn pieces(pages: Pages, most: u64) -> impl Iterator<Item = Pages> {
    let step = usize::try_from(most.max(1)).unwrap_or(usize::MAX);
    pages.clone().step_by(step).map(move |start| start..(start + step as u64).min(pages.end))
}

/// Ascending runs that neither touch nor overlap.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Pages>")]
pub struct PageSet(Vec<Pages>);

impl PageSet {
    pub fn runs(&self) -> impl DoubleEndedIterator<Item = Pages> + '_ {
        self.0.iter().cloned()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn count(&self) -> u64 {
        self.0.iter().map(length).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.count() * PAGE_BYTES
    }

    pub fn contains(&self, page: u64) -> bool {
        self.within(page..page + 1).next().is_some()
    }

    /// Adds a run that starts no earlier than any before it.
    pub fn push(&mut self, pages: Pages) {
        match self.0.last_mut() {
            _ if pages.is_empty() => {}
            Some(last) if pages.start <= last.end => last.end = last.end.max(pages.end),
            _ => self.0.push(pages),
        }
    }

    /// The parts of `window` that are in the set.
    pub fn within(&self, window: Pages) -> impl Iterator<Item = Pages> + '_ {
        let first = self.0.partition_point(|run| run.end <= window.start);
        self.0[first..]
            .iter()
            .map(move |run| run.start.max(window.start)..run.end.min(window.end))
            .take_while(|run| !run.is_empty())
    }

    /// The parts of `window` that are not in the set.
    pub fn gaps(&self, window: Pages) -> impl Iterator<Item = Pages> + '_ {
        let (mut next, end) = (window.start, window.end);
        self.within(window)
            .chain(std::iter::once(end..end))
            .map(move |run| std::mem::replace(&mut next, run.end)..run.start)
            .filter(|gap| !gap.is_empty())
    }

    pub fn union(&self, other: &Self) -> Self {
        self.runs().chain(other.runs()).collect()
    }

    pub fn minus(&self, other: &Self) -> Self {
        Self(self.runs().flat_map(|run| other.gaps(run)).collect())
    }

    pub fn intersection(&self, other: &Self) -> Self {
        Self(self.runs().flat_map(|run| other.within(run)).collect())
    }

    /// The set with every gap of at most `gap` pages filled.
    pub fn bridged(&self, gap: u64) -> Self {
        let mut bridged = Self::default();
        for run in self.runs() {
            let near = bridged.0.last().map(|last| last.end).filter(|end| run.start - end <= gap);
            bridged.push(near.unwrap_or(run.start)..run.end);
        }
        bridged
    }
}

impl FromIterator<Pages> for PageSet {
    fn from_iter<I: IntoIterator<Item = Pages>>(runs: I) -> Self {
        let mut runs: Vec<Pages> = runs.into_iter().collect();
        runs.sort_by_key(|run| run.start);
        let mut set = Self::default();
        runs.into_iter().for_each(|run| set.push(run));
        set.0.shrink_to_fit();
        set
    }
}

impl From<Pages> for PageSet {
    fn from(pages: Pages) -> Self {
        std::iter::once(pages).collect()
    }
}

impl TryFrom<Vec<Pages>> for PageSet {
    type Error = &'static str;

    fn try_from(runs: Vec<Pages>) -> Result<Self, Self::Error> {
        let apart = runs.windows(2).all(|pair| pair[0].end < pair[1].start);
        let valid = apart && runs.iter().all(is_valid);
        valid.then_some(Self(runs)).ok_or("ranges are out of order")
    }
}

pub fn is_valid(pages: &Pages) -> bool {
    pages.start < pages.end && pages.end <= PAGE_LIMIT
}
