//! Which pages to lay side by side, in what order, and what that is worth.

use crate::plan::cost::{MERGED_PAGES, Model};
use crate::plan::pages::{PAGE_BYTES, PageSet, Pages, length};
use crate::store::envelope::Format;
use crate::store::kinds::{self, StoredKind};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Less than this is not worth rewriting files for.
const MIN_GAIN_S: f64 = 0.1;
const MIN_GAIN_SHARE: f64 = 0.12;
/// Moving again what has been moved before must gain more.
const MIN_REDO_SHARE: f64 = 0.25;

/// The device pages that have been filled in order of use, by file system. Only a hint.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Regions(pub BTreeMap<u64, PageSet>);

/// Planned pages of one file that lie together on the disk.
#[derive(Clone, Debug, PartialEq)]
pub struct Piece {
    pub file: usize,
    pub pages: Pages,
    pub address: u64,
    /// The boot's plan is 0, and the applications' follow.
    pub plan: usize,
    pub due_ms: u64,
    pub is_movable: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Estimate {
    pub jumps: u64,
    pub seconds: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Proposal {
    /// Indices of the pieces to move, in their new order.
    pub moves: Vec<usize>,
    pub pages: u64,
    pub now: Estimate,
    pub after: Estimate,
}

impl Piece {
    pub fn device_pages(&self) -> Pages {
        let first = self.address / PAGE_BYTES;
        first..first + length(&self.pages)
    }
}

impl Proposal {
    /// Moves what is not in a region yet. If that gains too little and `may_redo`, tries moving all.
    pub fn new(pieces: &[Piece], region: &PageSet, model: &Model, may_redo: bool) -> Self {
        let is_outside = |piece: &Piece| region.gaps(piece.device_pages()).next().is_some();
        let rest = Self::moving(pieces, is_outside, model);
        let all = Self::moving(pieces, |_| true, model);
        if may_redo && !rest.is_worthwhile() && all.gains(MIN_REDO_SHARE) { all } else { rest }
    }

    fn moving(pieces: &[Piece], is_wanted: impl Fn(&Piece) -> bool, model: &Model) -> Self {
        let mut moves: Vec<usize> = (0..pieces.len()).collect();
        moves.retain(|&at| pieces[at].is_movable && is_wanted(&pieces[at]));
        moves.sort_by_key(|&at| {
            let Piece { plan, due_ms, file, ref pages, .. } = pieces[at];
            (plan, due_ms, file, pages.start)
        });
        let pages = moves.iter().map(|&at| length(&pieces[at].pages)).sum();
        let now = estimate(pieces.to_vec(), model);
        let beyond = pieces.iter().map(|piece| piece.device_pages().end).max().unwrap_or(0);
        Self { moves, pages, now, after: now }.landing(
            pieces,
            |slot| (beyond + slot) * PAGE_BYTES,
            model,
        )
    }

    /// Each move with its first page in the new region.
    pub fn slots<'a>(&'a self, pieces: &'a [Piece]) -> impl Iterator<Item = (usize, u64)> + 'a {
        self.moves.iter().scan(0, |next, &at| {
            Some((at, std::mem::replace(next, *next + length(&pieces[at].pages))))
        })
    }

    /// The same moves, judged by where the new region's pages really lie.
    pub fn landing(self, pieces: &[Piece], address_of: impl Fn(u64) -> u64, model: &Model) -> Self {
        let mut moved = pieces.to_vec();
        self.slots(pieces).for_each(|(at, slot)| moved[at].address = address_of(slot));
        Self { after: estimate(moved, model), ..self }
    }

    pub fn gain_s(&self) -> f64 {
        self.now.seconds - self.after.seconds
    }

    pub fn is_worthwhile(&self) -> bool {
        self.gains(MIN_GAIN_SHARE)
    }

    fn gains(&self, share: f64) -> bool {
        self.gain_s() >= MIN_GAIN_S.max(share * self.now.seconds)
    }
}

/// One sweep over each plan's pieces.
pub fn estimate(mut pieces: Vec<Piece>, model: &Model) -> Estimate {
    pieces.sort_by_key(|piece| (piece.plan, piece.address));
    let mut total = Estimate::default();
    for plan in pieces.chunk_by(|a, b| a.plan == b.plan) {
        let mut head = None;
        for run in plan.iter().map(Piece::device_pages).collect::<PageSet>().runs() {
            total.jumps += u64::from(head.is_some());
            let gap = head.replace(run.end).map(|head| (run.start - head) * PAGE_BYTES);
            total.seconds += model.read_s(gap, length(&run));
            total.seconds += if model.seeks() {
                0.0
            } else {
                (length(&run) / MERGED_PAGES) as f64 * model.request_s
            };
        }
    }
    total
}

impl Format for Regions {
    const KIND: StoredKind = kinds::REGIONS;
}
