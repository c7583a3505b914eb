//! What is read beside, and ahead of, the page that is asked for.

mod classic;
mod context;
pub(super) mod planned;
mod predicted;

use super::cache::{State, View};
use super::index::Access;
use crate::eventlog::format::Op;
use crate::plan::pages::Pages;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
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
pub struct Tuning {
    pub least_pages: u64,
    pub most_pages: u64,
    /// How much of the thrashing threshold one read may be, in percent.
    pub ratio: u64,
    /// A stream counts if it uses one page in this many.
    pub hit_rate: u64,
    pub depth: u8,
}

pub(super) trait Readahead {
    /// What to read together with `page`, which the access waits for.
    fn missed(&mut self, view: &mut View, access: &Access, page: u64) -> Pages;
    /// Follows every access of a page, which was `found` in this state.
    fn used(&mut self, _view: &mut View, _access: &Access, _page: u64, _found: State) {}
}

struct Nothing;

impl Kind {
    pub(super) fn policy(self, tuning: Tuning) -> Box<dyn Readahead> {
        match self {
            _ if tuning.most_pages == 0 => Box::new(Nothing),
            Self::None => Box::new(Nothing),
            Self::Classic => Box::new(classic::Classic::new(tuning)),
            Self::Context | Self::Plan => Box::new(context::Context(tuning)),
            Self::Predictor => Box::new(predicted::Predicted::new(tuning)),
        }
    }
}

impl Readahead for Nothing {
    fn missed(&mut self, _: &mut View, _: &Access, page: u64) -> Pages {
        page..page + 1
    }
}

/// Faults show no direction, so every policy with windows reads on both sides, as Linux does.
fn around_fault(access: &Access, page: u64, tuning: &Tuning) -> Option<Pages> {
    // A row of several pages is a fault at any one of them.
    let middle = page + (access.pages.end - page) / 2;
    let start = middle.saturating_sub(tuning.most_pages / 2).min(page);
    (access.op == Op::Fault).then_some(start..start + tuning.most_pages)
}
