//! Cuts a proposal into batches, so that a run with a time limit can end early and still gain.

use super::layout::Placed;
use super::layout::{Piece, Proposal, estimate, slots};
use model::plan::cost::Model;
use model::units::{Bytes, DiskAddr, Pages};

const MAX_BATCH_FILES: usize = 192;
const MAX_BATCH_SIZE: Bytes = Bytes::mib(96);

/// What is moved, and then checked, in one go.
#[derive(Clone, Debug, PartialEq)]
pub struct MoveBatch {
    /// Indices of pieces, each with its first page in the new region.
    pub moves: Vec<(usize, Pages)>,
    /// Whether the run may end before this batch.
    pub may_wait: bool,
}

/// For a run that goes to the end: whole files in disk order, so that each batch is read in a sweep.
/// `whole` has, by file, how much of it is read when it is first checked.
pub fn unlimited(pieces: &[Piece], proposal: &Proposal, whole: &[Bytes]) -> Vec<MoveBatch> {
    let mut moves = slots(pieces, &proposal.moves);
    let mut addresses = vec![DiskAddr::default(); whole.len()];
    for &(index, _) in moves.iter().rev() {
        addresses[pieces[index].info.file] = pieces[index].info.address;
    }
    sort(&mut moves, &|index, _| [addresses[pieces[index].info.file].0, 0, 0, 0]);
    cut(pieces, moves, whole)
}

/// Fills the region from its start, so that it has no holes wherever the run ends, and lets the run
/// end only where the estimate is better than before it. Empty if there is no such place.
pub fn limited(
    pieces: &[Piece],
    proposal: &Proposal,
    whole: &[Bytes],
    address_of: &dyn Fn(Pages) -> DiskAddr,
    model: &Model,
) -> Vec<MoveBatch> {
    let judged = |moves| {
        let mut batches = cut(pieces, moves, whole);
        let (mut moved, mut next) = (pieces.to_vec(), Pages::ZERO);
        let (mut gains, mut kept, mut losses) = (true, 0, 0);
        for (number, batch) in batches.iter_mut().enumerate() {
            batch.may_wait = gains;
            sort(&mut batch.moves, &|index, _| pieces[index].use_order());
            for (index, slot) in &mut batch.moves {
                (*slot, moved[*index].info.address) = (next, address_of(next));
                next += pieces[*index].pages.len();
            }
            let after = estimate(moved.clone(), model);
            gains = after.seconds < proposal.now.seconds && after.jumps <= proposal.now.jumps;
            if gains { kept = number + 1 } else { losses += 1 }
        }
        batches.truncate(kept);
        (batches, losses)
    };
    // The order of use gives a whole run's layout, but on the way it can riddle rows of files with
    // holes. Disk order takes such rows whole, and keeps the order of use only within each batch.
    let by_use = slots(pieces, &proposal.moves);
    let mut by_address = by_use.clone();
    sort(&mut by_address, &|at, _| [pieces[at].info.plan as u64, pieces[at].info.address.0, 0, 0]);
    let (by_use, by_address) = (judged(by_use), judged(by_address));
    if by_use.1 <= by_address.1 { by_use.0 } else { by_address.0 }
}

/// No batch moves more: it is cut once it is full, but never within a file.
pub(super) fn max_moved(pieces: &[Piece], proposal: &Proposal, files: usize) -> Bytes {
    let mut by_file = vec![Bytes::ZERO; files];
    for (index, _) in slots(pieces, &proposal.moves) {
        by_file[pieces[index].info.file] += pieces[index].pages.bytes();
    }
    let largest = by_file.into_iter().max().unwrap_or_default();
    (MAX_BATCH_SIZE + largest).min(proposal.pages.bytes())
}

/// The key is not generic, since each sort of its own adds kilobytes to the binary.
pub(super) fn sort(moves: &mut [(usize, Pages)], key: &dyn Fn(usize, Pages) -> [u64; 4]) {
    moves.sort_by_key(|&(index, slot)| key(index, slot));
}

/// Neighbours of the same file stay together, however large it is.
fn cut(pieces: &[Piece], moves: Vec<(usize, Pages)>, whole: &[Bytes]) -> Vec<MoveBatch> {
    let mut batches: Vec<MoveBatch> = Vec::new();
    let mut last_batch_of = vec![None; whole.len()];
    let (mut files, mut size) = (MAX_BATCH_FILES, Bytes::ZERO);
    for run in moves.chunk_by(|a, b| pieces[a.0].info.file == pieces[b.0].info.file) {
        if files >= MAX_BATCH_FILES || size >= MAX_BATCH_SIZE {
            batches.push(MoveBatch { moves: Vec::new(), may_wait: true });
            (files, size) = (0, Bytes::ZERO);
        }
        let (file, number) = (pieces[run[0].0].info.file, batches.len() - 1);
        let moved: Bytes = run.iter().map(|&(index, _)| pieces[index].pages.bytes()).sum();
        let earlier = last_batch_of[file].replace(number);
        files += usize::from(earlier != Some(number));
        size += if earlier.is_none() { moved.max(whole[file]) } else { moved };
        batches[number].moves.extend(run);
    }
    batches
}
