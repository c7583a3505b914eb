//! Sets of pages within one file or device.

use crate::units::{Bytes, PageRange, Pages};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// Ascending ranges that neither touch nor overlap.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<PageRange>")]
pub struct PageSet(Vec<PageRange>);

impl PageSet {
    pub fn ranges(&self) -> impl DoubleEndedIterator<Item = PageRange> + '_ {
        self.0.iter().copied()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn count(&self) -> Pages {
        self.ranges().map(PageRange::len).sum()
    }

    pub fn bytes(&self) -> Bytes {
        self.count().bytes()
    }

    pub fn contains(&self, page: Pages) -> bool {
        self.within(PageRange::single(page)).next().is_some()
    }

    /// Adds a range that starts no earlier than any before it.
    pub fn push(&mut self, pages: PageRange) {
        if pages.is_empty() {
            return;
        }
        match self.0.last_mut() {
            Some(last) if pages.start <= last.end => last.end = last.end.max(pages.end),
            _ => self.0.push(pages),
        }
    }

    /// The parts of `window` that are in the set.
    pub fn within(&self, window: PageRange) -> impl Iterator<Item = PageRange> + '_ {
        let first = self.0.partition_point(|range| range.end <= window.start);
        let clipped = self.0[first..].iter().map(move |range| range.intersection(window));
        clipped.take_while(|range| !range.is_empty())
    }

    /// The parts of `window` that are not in the set.
    pub fn gaps(&self, window: PageRange) -> impl Iterator<Item = PageRange> + '_ {
        let mut gap_start = window.start;
        let gap_before = move |range: PageRange| {
            let gap = PageRange::new(gap_start, range.start);
            gap_start = range.end;
            gap
        };
        let ranges = self.within(window).chain([PageRange::new(window.end, window.end)]);
        ranges.map(gap_before).filter(|gap| !gap.is_empty())
    }

    pub fn union(&self, other: &Self) -> Self {
        self.ranges().chain(other.ranges()).collect()
    }

    pub fn minus(&self, other: &Self) -> Self {
        Self(self.ranges().flat_map(|range| other.gaps(range)).collect())
    }

    pub fn intersection(&self, other: &Self) -> Self {
        Self(self.ranges().flat_map(|range| other.within(range)).collect())
    }

    /// The set with every gap of at most `max_gap` filled.
    pub fn bridged(&self, max_gap: Pages) -> Self {
        let mut bridged = Self::default();
        for range in self.ranges() {
            match bridged.0.last_mut() {
                Some(last) if range.start - last.end <= max_gap => last.end = range.end,
                _ => bridged.0.push(range),
            }
        }
        bridged
    }
}

impl FromIterator<PageRange> for PageSet {
    fn from_iter<I: IntoIterator<Item = PageRange>>(ranges: I) -> Self {
        let mut ranges: Vec<PageRange> = ranges.into_iter().collect();
        ranges.sort_by_key(|range| range.start);
        let mut set = Self::default();
        for range in ranges {
            set.push(range);
        }
        set.0.shrink_to_fit();
        set
    }
}

impl From<PageRange> for PageSet {
    fn from(pages: PageRange) -> Self {
        [pages].into_iter().collect()
    }
}

impl From<Range<u64>> for PageSet {
    fn from(numbers: Range<u64>) -> Self {
        PageRange::from(numbers).into()
    }
}

impl TryFrom<Vec<PageRange>> for PageSet {
    type Error = &'static str;

    fn try_from(ranges: Vec<PageRange>) -> Result<Self, Self::Error> {
        let are_apart = ranges.is_sorted_by(|a, b| a.end < b.start);
        if !are_apart || !ranges.iter().all(|range| range.is_valid()) {
            return Err("ranges are out of order");
        }
        Ok(Self(ranges))
    }
}
