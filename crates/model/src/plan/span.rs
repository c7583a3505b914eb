//! A span is a range of pages with a time. Traces, plans, reads and moves are all made of spans.

use super::pages::PageSet;
use crate::units::{MAX_PAGES, Millis, PageRange, Pages};
use serde::{Deserialize, Serialize};

/// Each alias of this type says what happened to the pages, and what the time counts from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Span<Time, Info = ()> {
    pub pages: PageRange,
    pub time: Time,
    pub info: Info,
}

/// The first use of some pages in one boot. The recorder counts from the start of the boot, and a
/// trace in work time from the start of the phase.
pub type Use = Span<Millis, Access>;

/// A run of planned pages, with their earliest use in any trace. The time is work time from the
/// start of the phase.
pub(crate) type PlannedSpan = Span<Moment, Recurrence>;

/// A time, and the phase that it belongs to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Moment {
    /// An index into a list of phases.
    pub phase: u8,
    pub ms: Millis,
}

/// How the probe saw that a page was used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    Referenced,
    /// A process had the page mapped. Backups and indexers only read, so this page is not from a
    /// scan.
    Mapped,
}

/// In how many of the merged boots some pages were used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Recurrence {
    Several,
    Once,
}

/// If a file has had several roles, the variant that comes last here counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum FileRole {
    #[default]
    Plain,
    /// The workload also writes the file, as it does a database. `reorder` leaves such a file
    /// alone.
    Written,
    /// A file system is mounted from the file. Reports count the files inside it, and not the image
    /// itself.
    Image,
    /// The workload maps the file in a way that leaves no mark on its pages, as `MADV_RANDOM` does.
    /// Only its page faults show what it uses.
    Unmarked,
}

impl<'a, Time, Info> FromIterator<&'a Span<Time, Info>> for PageSet {
    fn from_iter<I: IntoIterator<Item = &'a Span<Time, Info>>>(spans: I) -> Self {
        spans.into_iter().map(|span| span.pages).collect()
    }
}

/// Returns the spans that share a page with `pages`. `spans` must be in ascending order.
pub fn overlapping<Time, Info>(
    spans: &[Span<Time, Info>],
    pages: PageRange,
) -> &[Span<Time, Info>] {
    let first = spans.partition_point(|span| span.pages.end <= pages.start);
    let end = spans.partition_point(|span| span.pages.start < pages.end);
    &spans[first..end.max(first)]
}

/// The parts of `spans` that lie in `kept`.
pub fn within<Time: Copy, Info: Copy>(
    spans: &[Span<Time, Info>],
    kept: &PageSet,
) -> Vec<Span<Time, Info>> {
    let parts =
        |&span: &Span<Time, Info>| kept.within(span.pages).map(move |pages| Span { pages, ..span });
    spans.iter().flat_map(parts).collect()
}

/// Adds `span` at the end, or extends the last one if `span` only continues it.
pub(super) fn push_joined(spans: &mut Vec<PlannedSpan>, span: PlannedSpan) {
    match spans.last_mut() {
        Some(last)
            if (last.pages.end, last.time, last.info)
                == (span.pages.start, span.time, span.info) =>
        {
            last.pages.end = span.pages.end;
        }
        _ => spans.push(span),
    }
}

pub(super) fn check_ascending(ranges: impl Iterator<Item = PageRange>) -> Result<(), &'static str> {
    let mut previous_end = Pages::ZERO;
    for range in ranges {
        if !range.is_valid() || range.start < previous_end {
            return Err("its ranges are out of order");
        }
        previous_end = range.end;
    }
    Ok(())
}

/// Refuses an absurd number of pages, so that no later sum of bytes can overflow.
pub(super) fn check_total(ranges: impl Iterator<Item = PageRange>) -> Result<(), &'static str> {
    if ranges.map(PageRange::len).sum::<Pages>() > MAX_PAGES {
        return Err("its pages are past the limit of 256 TiB");
    }
    Ok(())
}
