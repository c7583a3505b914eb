//! Cuts a proposal into batches, so that a run with a time limit can end early and still gain.

use super::layout::Placed;
use super::layout::{Piece, Proposal, estimate, slots};
use model::plan::cost::Model;
use model::units::{Bytes, DiskAddr, Pages};

const MAX_BATCH_FILES: usize = 192;
const MAX_BATCH_SIZE: Bytes = Bytes::mib(96);

/// The pieces that are moved, and then checked, in one go.
#[derive(Clone, Debug, PartialEq)]
pub struct MoveBatch {
    /// Indices of pieces, each with its first page in the new region.
    pub moves: Vec<(usize, Pages)>,
    /// Whether the run may end before this batch.
    pub may_wait: bool,
}

/// Makes the batches for a run without a time limit. It takes whole files in disk order, so that
/// each batch is read in one sweep. `whole` says, for each file, how much of it is read when it is
/// first checked.
pub fn unlimited(pieces: &[Piece], proposal: &Proposal, whole: &[Bytes]) -> Vec<MoveBatch> {
    let mut moves = slots(pieces, &proposal.moves);
    let mut addresses = vec![DiskAddr::default(); whole.len()];
    for &(index, _) in moves.iter().rev() {
        addresses[pieces[index].info.file] = pieces[index].info.address;
    }
    moves.sort_by_key(|&(index, _)| addresses[pieces[index].info.file]);
    cut(pieces, moves, whole)
}

/// Makes batches that fill the region from its start, in the order of use.
pub fn in_order(pieces: &[Piece], proposal: &Proposal, whole: &[Bytes]) -> Vec<MoveBatch> {
    cut(pieces, slots(pieces, &proposal.moves), whole)
}

/// Makes the batches for a run with a time limit. They fill the region from its start, so that it
/// has no holes wherever the run ends. The run may end only where the estimated read time is better
/// than before the run. The list is empty if there is no such place.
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
            batch.moves.sort_by_key(|&(index, _)| pieces[index].use_order());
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
    // Two orders are tried. The order of use gives the best final layout, but on the way it can
    // punch holes into files that lay side by side. Disk order takes such files together, and keeps
    // the order of use only within each batch.
    let by_use = slots(pieces, &proposal.moves);
    let mut by_address = by_use.clone();
    by_address.sort_by_key(|&(index, _)| (pieces[index].info.plan, pieces[index].info.address));
    let (by_use, by_address) = (judged(by_use), judged(by_address));
    if by_use.1 <= by_address.1 { by_use.0 } else { by_address.0 }
}

/// The most bytes that one batch can move. A batch is cut once it is full, but never within a file.
pub(super) fn max_moved(pieces: &[Piece], proposal: &Proposal, files: usize) -> Bytes {
    let mut by_file = vec![Bytes::ZERO; files];
    for (index, _) in slots(pieces, &proposal.moves) {
        by_file[pieces[index].info.file] += pieces[index].pages.bytes();
    }
    let largest = by_file.into_iter().max().unwrap_or_default();
    (MAX_BATCH_SIZE + largest).min(proposal.pages.bytes())
}

/// Cuts the moves into batches. Consecutive moves of one file stay together, however large they
/// are.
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
