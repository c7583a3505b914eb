//! What the two ways of moving pages have in common: they work a batch at a time, and keep to the
//! time limit between batches.

use super::batches::MoveBatch;
use super::survey::Survey;
use super::writable::Unmovable;
use anyhow::Result;
use model::plan::pages::PageSet;
use model::plan::path::FilePath;
use model::units::{Bytes, Pages};
use std::time::Instant;

/// A callback that is told the bytes moved so far, and the bytes to move in all.
pub(crate) type OnProgress<'a> = &'a mut dyn FnMut(Bytes, Bytes);

pub(super) trait Mover {
    /// Every file is whole and checked when this returns, unless the error names it.
    fn move_batch(&mut self, survey: &Survey, batch: &MoveBatch) -> Result<()>;

    fn tally(&mut self) -> &mut MoveTally;
}

/// What a run has done so far.
#[derive(Default)]
pub(super) struct MoveTally {
    pub moved: Pages,
    /// The device's pages that the file system chose for them, if it did the choosing.
    pub placed_at: PageSet,
    pub left: Vec<(FilePath, Unmovable)>,
}

impl MoveTally {
    /// A file can be in several batches, and is counted once.
    pub(super) fn leave(&mut self, path: &FilePath, reason: Unmovable) {
        if !self.left.iter().any(|(left, _)| left == path) {
            self.left.push((path.clone(), reason));
        }
    }
}

/// Returns whether there was time for all.
pub(super) fn move_all(
    mover: &mut dyn Mover,
    survey: &Survey,
    batches: &[MoveBatch],
    deadline: Option<Instant>,
    progress: OnProgress,
) -> Result<bool> {
    let pieces = |batch: &MoveBatch| -> Vec<_> {
        batch.moves.iter().map(|&(index, _)| &survey.pieces[index]).collect()
    };
    let bytes = |batch: &MoveBatch| pieces(batch).iter().map(|piece| piece.pages.bytes()).sum();
    let (total, mut done) = (batches.iter().map(bytes).sum(), Bytes::ZERO);
    let mut is_in_time = true;
    for batch in batches {
        is_in_time &= !batch.may_wait || deadline.is_none_or(|end| Instant::now() < end);
        if is_in_time {
            progress(done, total);
            mover.move_batch(survey, batch)?;
            done += bytes(batch);
        } else {
            for piece in pieces(batch) {
                mover.tally().leave(&survey.files[piece.info.file].path, Unmovable::OutOfTime);
            }
        }
    }
    progress(done, total);
    Ok(is_in_time)
}
