//! Readahead policies, which choose what to read besides the page that a program asks for.

mod classic;
mod context;
pub(super) mod planned;
mod predicted;

use super::cache::{CachedFile, PageState};
use super::index::FileAccess;
use model::units::{PageRange, Pages};
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum ReadaheadKind {
    None,
    /// Linux 2.4's windows, one for each process and file
    Classic,
    /// Wu's: streams are found from the pages that they have left in the cache
    Context,
    /// What has followed the same accesses before
    Predictor,
    /// A bootprefetch plan is loaded first, and `context` serves what it lacks
    Plan,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ReadaheadTuning {
    /// The least that is read for a sequential stream.
    pub min_pages: Pages,
    /// The most that is read ahead at once.
    pub max_pages: Pages,
    /// How much of the thrashing threshold one read may be, in percent.
    pub ratio: u64,
    /// Reads count as a stream if they use one page in this many.
    pub hit_rate: u64,
    /// How many events the predictor looks back.
    pub depth: u8,
}

pub(super) trait ReadaheadPolicy {
    /// Returns what to read together with `page`, which is absent. By default that is nothing.
    fn on_miss(&mut self, _file: &CachedFile, _access: &FileAccess, page: Pages) -> PageRange {
        PageRange::single(page)
    }

    /// Called after each page of a read or a fault, with the state in which it was `found`.
    fn on_access(
        &mut self,
        _file: &mut CachedFile,
        _access: &FileAccess,
        _page: Pages,
        _found: PageState,
    ) {
    }
}

struct NoReadahead;

impl ReadaheadPolicy for NoReadahead {}

impl ReadaheadKind {
    pub(super) fn policy(self, tuning: ReadaheadTuning) -> Box<dyn ReadaheadPolicy> {
        if tuning.max_pages == Pages::ZERO {
            return Box::new(NoReadahead);
        }
        match self {
            Self::None => Box::new(NoReadahead),
            Self::Classic => Box::new(classic::ClassicReadahead::new(tuning)),
            Self::Context | Self::Plan => Box::new(context::ContextReadahead::new(tuning)),
            Self::Predictor => Box::new(predicted::PredictedReadahead::new(tuning)),
        }
    }
}

/// A fault shows no direction, so Linux reads `length` pages that lie on both sides of it.
fn read_around(page: Pages, length: Pages) -> PageRange {
    PageRange::with_len(page - length / 2, length)
}
