//! Decides which pages to lay side by side and in what order, and estimates the gain. It makes no
//! system call.

use engine::store::Regions;
use linux::fs::MoveMethod;
use model::plan::cost::{MAX_MERGED, Model};
use model::plan::pages::PageSet;
use model::plan::span::Span;
use model::units::{DiskAddr, Millis, PageRange, Pages};

/// Less than this is not worth rewriting files for.
const MIN_GAIN_S: f64 = 0.1;
const MIN_GAIN_SHARE: f64 = 0.12;
/// Moving again what has been moved before must gain more.
const MIN_REDO_SHARE: f64 = 0.25;

/// Planned pages of one file that lie together on the disk, and their first use since the start.
pub type Piece = Span<Millis, PieceInfo>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PieceInfo {
    pub file: usize,
    pub address: DiskAddr,
    /// The index of the plan that wants the piece. The boot's is 0, and the applications' follow.
    pub plan: usize,
    pub is_movable: bool,
}

/// What it costs to read some pieces.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Estimate {
    pub jumps: u64,
    pub seconds: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Proposal {
    /// Indices of the pieces to move, in their new order.
    pub moves: Vec<usize>,
    pub pages: Pages,
    pub now: Estimate,
    pub after: Estimate,
    /// True if this continues an unfinished run, so that any gain is enough.
    resumes: bool,
}

/// Notes that a run begins. `new` has the blocks that will be in order wherever it ends.
pub fn begin_run(
    regions: &mut Regions,
    file_system: u64,
    pieces: &[Piece],
    moves: &[usize],
    new: &PageSet,
) {
    // Blocks of an earlier region that hold no planned page may belong to any file by now.
    let planned: PageSet = pieces.iter().map(Piece::device_pages).collect();
    let moving = moves.iter().map(|&index| pieces[index].device_pages()).collect();
    let region = regions.pages.entry(file_system).or_default();
    *region = region.intersection(&planned).minus(&moving).union(new);
    regions.unfinished.insert(file_system);
}

pub fn finish_run(regions: &mut Regions, file_system: u64, new: &PageSet) {
    let region = regions.pages.entry(file_system).or_default();
    *region = region.union(new);
    regions.unfinished.remove(&file_system);
}

/// Where a piece lies, and where it belongs.
pub trait Placed {
    fn device_pages(&self) -> PageRange;
    fn use_order(&self) -> [u64; 4];
}

impl Placed for Piece {
    fn device_pages(&self) -> PageRange {
        PageRange::with_len(self.info.address.offset().pages_floor(), self.pages.len())
    }

    fn use_order(&self) -> [u64; 4] {
        [self.info.plan as u64, self.time.0.into(), self.info.file as u64, self.pages.start.0]
    }
}

impl Proposal {
    /// Proposes to move the pieces that are not in a region yet. If that gains too little, it
    /// considers moving all of them.
    pub fn new(pieces: &[Piece], regions: &Regions, file_system: u64, model: &Model) -> Self {
        let rest = Self::of_the_rest(pieces, regions, file_system, model);
        let all = Self::moving(pieces, |_| true, model);
        if !rest.is_worthwhile() && all.gains(MIN_REDO_SHARE) { all } else { rest }
    }

    /// Chooses between `new` and `of_the_rest`. Where we cannot choose the place, moving everything
    /// again might end no better, and would then be repeated at each shutdown.
    pub(super) fn by(method: MoveMethod) -> fn(&[Piece], &Regions, u64, &Model) -> Self {
        if method == MoveMethod::ShareAnywhere { Self::of_the_rest } else { Self::new }
    }

    /// Proposes to move only the pieces that are not in a region yet.
    pub fn of_the_rest(
        pieces: &[Piece],
        regions: &Regions,
        file_system: u64,
        model: &Model,
    ) -> Self {
        let region = regions.pages.get(&file_system);
        let is_outside = |piece: &Piece| {
            region.is_none_or(|region| region.gaps(piece.device_pages()).next().is_some())
        };
        let resumes = regions.unfinished.contains(&file_system);
        Self { resumes, ..Self::moving(pieces, is_outside, model) }
    }

    fn moving(pieces: &[Piece], is_wanted: impl Fn(&Piece) -> bool, model: &Model) -> Self {
        let mut moves: Vec<usize> = (0..pieces.len()).collect();
        moves.retain(|&index| pieces[index].info.is_movable && is_wanted(&pieces[index]));
        moves.sort_by_key(|&index| pieces[index].use_order());
        let pages = moves.iter().map(|&index| pieces[index].pages.len()).sum();
        let now = estimate(pieces.to_vec(), model);
        let start = behind(pieces);
        let address_of = |slot: Pages| start + slot.bytes();
        Self { moves, pages, now, after: now, resumes: false }.placed_at(pieces, address_of, model)
    }

    /// The same moves, judged by where the new region's pages really lie.
    pub(crate) fn placed_at(
        self,
        pieces: &[Piece],
        address_of: impl Fn(Pages) -> DiskAddr,
        model: &Model,
    ) -> Self {
        let mut moved = pieces.to_vec();
        for (index, slot) in slots(pieces, &self.moves) {
            moved[index].info.address = address_of(slot);
        }
        Self { after: estimate(moved, model), ..self }
    }

    pub(crate) fn gain_s(&self) -> f64 {
        self.now.seconds - self.after.seconds
    }

    pub fn is_worthwhile(&self) -> bool {
        self.gains(MIN_GAIN_SHARE) || self.resumes && self.gain_s() > 0.0
    }

    pub(crate) fn resumes(&self) -> bool {
        self.resumes
    }

    fn gains(&self, share: f64) -> bool {
        self.gain_s() >= MIN_GAIN_S.max(share * self.now.seconds)
    }
}

/// Until the place of the new region is known, it is taken to begin here, behind the rest.
pub(super) fn behind(pieces: &[Piece]) -> DiskAddr {
    let end = pieces.iter().map(|piece| piece.device_pages().end).max().unwrap_or_default();
    DiskAddr::default() + end.bytes()
}

/// Each of these pieces with its first page in the new region, if they are laid in this order.
pub(super) fn slots(pieces: &[Piece], order: &[usize]) -> Vec<(usize, Pages)> {
    let (mut slots, mut next) = (Vec::new(), Pages::ZERO);
    for &index in order {
        slots.push((index, next));
        next += pieces[index].pages.len();
    }
    slots
}

/// Estimates the cost of reading each plan's pieces in one sweep.
pub fn estimate(mut pieces: Vec<Piece>, model: &Model) -> Estimate {
    pieces.sort_by_key(|piece| (piece.info.plan, piece.info.address));
    let mut total = Estimate::default();
    for plan in pieces.chunk_by(|a, b| a.info.plan == b.info.plan) {
        let mut head: Option<Pages> = None;
        let read = read_by_replay(plan, model.max_gap());
        // FIEMAP gives a compressed extent its uncompressed length, so such extents seem to overlap.
        // Their pages count in full, as they do in a proposal.
        let overlap = plan.iter().map(|piece| piece.pages.len()).sum::<Pages>() - read.count();
        total.seconds += model.transfer_s(overlap);
        for range in read.ranges() {
            let gap = head.map(|head| (range.start - head).bytes());
            head = Some(range.end);
            total.jumps += u64::from(gap.is_some());
            total.seconds += model.read_s(gap, range.len());
            if !model.seeks() {
                // A long range is still cut into requests, and each has its price.
                total.seconds += (range.len().0 / MAX_MERGED.0) as f64 * model.request_s;
            }
        }
    }
    total
}

/// The device's pages of pieces that are in order of address, and the gaps that replay reads across.
fn read_by_replay(pieces: &[Piece], max_gap: Pages) -> PageSet {
    let is_one_read = |a: &Piece, b: &Piece| {
        let gap = b.device_pages().start - a.device_pages().end;
        a.info.file == b.info.file && gap <= max_gap && a.pages.end + gap == b.pages.start
    };
    let whole = |read: &[Piece]| {
        PageRange::new(read[0].device_pages().start, read[read.len() - 1].device_pages().end)
    };
    pieces.chunk_by(is_one_read).map(whole).collect()
}
