//! Moves pages into a donor's blocks, a batch of files at a time, and checks each batch.

use super::batches::MoveBatch;
use super::checksum::{self, ReadFrom};
use super::donor::Donor;
use super::rescue::Rescue;
use super::survey::{Survey, SurveyedFile};
use super::writable::{self, Unmovable};
use crate::host::Host;
use crate::host::lookup::Resolver;
use crate::host::volume::Volume;
use crate::logging::OrLog;
use crate::plan::pages::PageSet;
use crate::plan::path::FilePath;
use crate::setup::Setup;
use crate::units::{Bytes, DiskAddr, PageRange, Pages};
use anyhow::{Context, Result, bail};
use nix::sys::signal::{SigSet, Signal};
use rustix::fs::syncfs;
use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// File times are this coarse at most, so a write after this wait is sure to change them.
const CLOCK_TICK: Duration = Duration::from_millis(12);
const ENDING_SIGNALS: [Signal; 4] =
    [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT];

/// Is told the bytes moved so far, and those to move in all.
pub(crate) type OnProgress<'a> = &'a mut dyn FnMut(Bytes, Bytes);

pub(super) struct Mover<'a> {
    setup: &'a Setup,
    volume: &'a Arc<Volume>,
    donor: Donor,
    deadline: Option<Instant>,
    pub moved: Pages,
    pub left: Vec<(FilePath, Unmovable)>,
}

#[derive(Clone, Copy)]
pub(super) struct RangeMove {
    pub pages: PageRange,
    /// Its first page in the donor.
    pub slot: Pages,
    pub was_at: DiskAddr,
}

/// One file's share of a batch.
pub(super) struct FileMove<'a> {
    pub found: &'a SurveyedFile,
    moves: Vec<RangeMove>,
    /// The pages whose contents are compared before and after.
    pub checked: PageSet,
    pub is_checked_whole: bool,
}

/// A file between its move and its check.
pub(super) struct OpenMove<'a> {
    pub task: &'a FileMove<'a>,
    pub file: &'a File,
    /// Of the checked pages, before the move.
    pub digest: blake3::Hash,
    /// What has really been exchanged.
    pub moved: Vec<RangeMove>,
}

impl OpenMove<'_> {
    pub(super) fn is_intact(&self, host: &Host, source: ReadFrom) -> bool {
        checksum::of(host, self.file, &self.task.checked, source)
            .is_ok_and(|now| now == self.digest)
    }
}

impl<'a> Mover<'a> {
    pub(super) fn new(
        setup: &'a Setup,
        volume: &'a Arc<Volume>,
        donor: Donor,
        deadline: Option<Instant>,
    ) -> Self {
        Self { setup, volume, donor, deadline, moved: Pages::ZERO, left: Vec::new() }
    }

    /// Returns whether there was time for all.
    pub(super) fn run(
        &mut self,
        survey: &Survey,
        mut batches: Vec<MoveBatch>,
        progress: OnProgress,
    ) -> Result<bool> {
        let pieces = &survey.pieces;
        self.donor.align(pieces, &mut batches).context("cannot prepare the reserved space")?;
        let bytes =
            |batch: &MoveBatch| batch.moves.iter().map(|at| pieces[at.0].pages.bytes()).sum();
        let (total, mut done) = (batches.iter().map(bytes).sum(), Bytes::ZERO);
        let (mut is_checked, mut is_in_time) = (vec![false; survey.files.len()], true);
        for batch in &batches {
            is_in_time &= !batch.may_wait || self.deadline.is_none_or(|end| Instant::now() < end);
            let tasks = moves_by_file(survey, batch, &mut is_checked);
            if is_in_time {
                progress(done, total);
                self.move_batch(&tasks)?;
                done += bytes(batch);
            } else {
                tasks.iter().for_each(|task| self.leave(task, Unmovable::OutOfTime));
            }
        }
        progress(done, total);
        Ok(is_in_time)
    }

    /// A file can be in several batches, and is counted once.
    fn leave(&mut self, task: &FileMove, reason: Unmovable) {
        if !self.left.iter().any(|(path, _)| *path == task.found.path) {
            self.left.push((task.found.path.clone(), reason));
        }
    }

    fn move_batch(&mut self, tasks: &[FileMove]) -> Result<()> {
        let host = &self.setup.host;
        let mut opened = Vec::new();
        for task in tasks {
            let SurveyedFile { path, volume, status, .. } = task.found;
            match Resolver::new(host).open(volume, path) {
                Ok((file, now)) if now.stamp == status.stamp => {
                    opened.push((task, changed_at(&file), file));
                }
                _ => self.leave(task, Unmovable::Changing),
            }
        }
        let files: Vec<_> = opened.iter().map(|(task, _, file)| (file, &task.checked)).collect();
        // A write through a mapping updates the file's times only if the page was clean.
        syncfs(&self.donor.file).context("stopped, because the file system cannot be flushed")?;
        std::thread::sleep(CLOCK_TICK);
        let mut batch = Vec::new();
        for (digest, (task, _, file)) in
            checksum::of_each(host, &files, ReadFrom::Cache).into_iter().zip(&opened)
        {
            let path = &task.found.path;
            let digest =
                digest.with_context(|| format!("stopped, because {path} cannot be read"))?;
            batch.push(OpenMove { task, file, digest, moved: Vec::new() });
        }

        // Until the check, the donor may hold the only good copy. So nothing may end us, and no
        // error may return. After a failure the signals stay blocked, so that it is reported.
        let ending = SigSet::from_iter(ENDING_SIGNALS);
        ending.thread_block().or_log("block signals");
        let moved = batch.iter_mut().try_for_each(|file| self.move_file(file));
        let flushed = syncfs(&self.donor.file);
        let after = checksum::of_each(host, &files, ReadFrom::Disk);
        let mut doubts = Vec::new();
        for ((file, after), (_, changed, _)) in batch.iter().zip(after).zip(&opened) {
            // A `chmod` changes the time too, but not what programs see.
            let is_rewritten =
                || changed_at(file.file) != *changed && !file.is_intact(host, ReadFrom::Cache);
            let cause = match (after, flushed) {
                _ if file.moved.is_empty() => continue,
                // What reads right now may be only in the disk's own cache.
                (_, Err(error)) => format!("is in a batch that cannot be written: {error}"),
                (Err(error), _) => format!("cannot be read back: {error}"),
                (Ok(after), _) if after == file.digest || is_rewritten() => continue,
                _ => "reads differently from the disk after its move".into(),
            };
            doubts.push((file, cause));
        }
        if !doubts.is_empty() {
            let rescue = Rescue {
                host,
                volume: self.volume,
                donor: &self.donor,
                runtime_dir: &self.setup.runtime_dir,
                is_shutting_down: self.deadline.is_some(),
            };
            let outcomes = rescue.run(&doubts);
            let failure = moved.err().map(|error| format!("\n  {error:#}")).unwrap_or_default();
            bail!("stopped, because a move went wrong: check the disk{failure}{outcomes}");
        }
        moved?;
        flushed.context("stopped, because the file system cannot be flushed")?;
        Ok(ending.thread_unblock()?)
    }

    fn move_file(&mut self, file: &mut OpenMove) -> Result<()> {
        let (task, path) = (file.task, &file.task.found.path);
        let writable = match writable::open(&self.setup.host, file.file, path) {
            Ok(writable) => writable,
            Err(reason) => {
                self.leave(task, reason);
                return Ok(());
            }
        };
        for range in &task.moves {
            let (count, result) = self.donor.exchange(&writable.file, range.pages, range.slot);
            self.moved += count;
            if count > Pages::ZERO {
                let pages = PageRange::with_len(range.pages.start, count);
                file.moved.push(RangeMove { pages, ..*range });
            }
            let reason = match result.as_ref().map_err(std::io::Error::raw_os_error) {
                Ok(()) => continue,
                Err(Some(libc::EBUSY | libc::EINVAL | libc::ENODATA | libc::ESTALE)) => {
                    Unmovable::Changing
                }
                Err(Some(libc::EOPNOTSUPP | libc::EPERM | libc::ETXTBSY)) => Unmovable::Unsupported,
                Err(_) => {
                    return result
                        .with_context(|| format!("stopped, because {path} cannot be moved"));
                }
            };
            self.leave(task, reason);
            break;
        }
        Ok(())
    }
}

/// In disk order. A file is checked whole only in the first batch that has a part of it.
fn moves_by_file<'a>(
    survey: &'a Survey,
    batch: &MoveBatch,
    is_checked: &mut [bool],
) -> Vec<FileMove<'a>> {
    let mut by_file: BTreeMap<usize, Vec<_>> = BTreeMap::new();
    for &(index, slot) in &batch.moves {
        let piece = &survey.pieces[index];
        let range = RangeMove { pages: piece.pages, slot, was_at: piece.info.address };
        by_file.entry(piece.info.file).or_default().push(range);
    }
    let tasks = by_file.into_iter().map(|(file, moves)| {
        let found = &survey.files[file];
        let whole = found.checked_whole();
        let is_checked_whole = !std::mem::replace(&mut is_checked[file], true) && !whole.is_empty();
        let checked = if is_checked_whole {
            whole.into()
        } else {
            moves.iter().map(|range| range.pages).collect()
        };
        FileMove { found, moves, checked, is_checked_whole }
    });
    let mut tasks: Vec<_> = tasks.collect();
    tasks.sort_by_key(|task| task.moves[0].was_at);
    tasks
}

fn changed_at(file: &File) -> Option<(i64, i64)> {
    file.metadata().ok().map(|status| (status.ctime(), status.ctime_nsec()))
}
