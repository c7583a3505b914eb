//! Moves pages on ext4. `EXT4_IOC_MOVE_EXT` swaps a file's blocks with those of the `Donor`.
//!
//! The kernel points a file at its new blocks before anyone can read them back. So each batch has a
//! spare copy on the disk from before its first move until after its check. A lease makes writers
//! wait meanwhile, so a file that then reads differently is known to have been spoilt.

use super::batches::MoveBatch;
use super::checksum::{self, ReadFrom};
use super::damage::{FileDamage, SpoiltWrites};
use super::donor::Donor;
use super::mover::{MoveTally, Mover};
use super::rescue;
use super::spare::{SavedFile, SpareCopy};
use super::survey::{Survey, SurveyedFile};
use super::writable::{self, Unmovable};
use anyhow::{Context, Result, anyhow};
use linux::Host;
use linux::files::status::Status;
use linux::logging::OrLog;
use linux::mounts::volume::Volume;
use model::plan::pages::PageSet;
use model::units::{DiskAddr, PageRange, Pages};
use nix::sys::signal::{SigSet, Signal};
use rustix::fs::syncfs;
use std::collections::BTreeMap;
use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

/// File times are this coarse at most, so a write after this wait is sure to change them.
const CLOCK_TICK: Duration = Duration::from_millis(12);
/// How often we try to compare a file between two writes of another process.
const MAX_COMPARISONS: usize = 10;
const ENDING_SIGNALS: [Signal; 4] =
    [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT];

pub(super) struct Exchanger<'a> {
    host: &'a Host,
    volume: &'a Arc<Volume>,
    donor: Donor,
    /// For each file of the survey, whether an earlier batch has checked it.
    is_checked: Vec<bool>,
    tally: MoveTally,
}

#[derive(Clone, Copy)]
struct RangeMove {
    pages: PageRange,
    /// Its first page in the donor.
    slot: Pages,
    was_at: DiskAddr,
}

/// One file's share of a batch.
struct FileMove<'a> {
    found: &'a SurveyedFile,
    moves: Vec<RangeMove>,
    /// The pages whose contents are compared before and after.
    checked: PageSet,
}

/// A file between its move and its check.
struct OpenMove<'a> {
    task: &'a FileMove<'a>,
    file: &'a File,
    saved: &'a SavedFile,
    /// The hash of the checked pages, taken before the move.
    digest: blake3::Hash,
    /// What `Donor::prepare` could not drop from the cache.
    still_cached: PageSet,
    /// What has really been exchanged.
    moved: Vec<RangeMove>,
    /// True if another process may have got at the file while we had it open for the move.
    has_writer: bool,
}

impl Mover for Exchanger<'_> {
    fn move_batch(&mut self, survey: &Survey, batch: &MoveBatch) -> Result<()> {
        self.is_checked.resize(survey.files.len(), false);
        let tasks = moves_by_file(survey, batch, &mut self.is_checked);
        self.move_files(&tasks)
    }

    fn tally(&mut self) -> &mut MoveTally {
        &mut self.tally
    }
}

impl<'a> Exchanger<'a> {
    pub(super) fn new(host: &'a Host, volume: &'a Arc<Volume>, donor: Donor) -> Self {
        Self { host, volume, donor, is_checked: Vec::new(), tally: MoveTally::default() }
    }

    fn leave(&mut self, task: &FileMove, reason: Unmovable) {
        self.tally.leave(&task.found.path, reason);
    }

    fn move_files(&mut self, tasks: &[FileMove]) -> Result<()> {
        let mut opened = Vec::new();
        for task in tasks {
            match task.found.open_unchanged(self.host) {
                Ok(file) => opened.push((task, file)),
                Err(reason) => self.leave(task, reason),
            }
        }
        // The kernel refuses to move a page that is dirty.
        syncfs(&self.donor.file).context("stopped, because the file system cannot be flushed")?;
        std::thread::sleep(CLOCK_TICK);
        let prepare = |(task, file): &(&FileMove, File)| self.donor.prepare(file, &task.pages());
        let still_cached: Vec<_> = opened.iter().map(prepare).collect();
        let files: Vec<_> = opened.iter().map(|(task, file)| (file, &task.checked)).collect();
        let mut digests = Vec::new();
        for (digest, (task, _)) in
            checksum::of_each(self.host, &files, ReadFrom::Cache).into_iter().zip(&opened)
        {
            let path = &task.found.path;
            digests
                .push(digest.with_context(|| format!("stopped, because {path} cannot be read"))?);
        }
        let spare = self.make_spare(&opened)?;
        let before = spare.index.files.iter().zip(digests).zip(still_cached);
        let mut batch = Vec::new();
        for ((task, file), ((saved, digest), still_cached)) in opened.iter().zip(before) {
            let (moved, has_writer) = (Vec::new(), false);
            batch.push(OpenMove { task, file, saved, digest, still_cached, moved, has_writer });
        }

        // Signals such as SIGTERM are blocked until the check is done. If we ended in between, a
        // spoilt file would stay in use until the next boot or reorder repaired it. After a failure
        // they stay blocked, so that the error is printed.
        let ending = SigSet::from_iter(ENDING_SIGNALS);
        ending.thread_block().or_log("block signals");
        spare.give_name().context("stopped, because the spare copy cannot be named")?;
        let moved = batch.iter_mut().try_for_each(|file| self.move_file(&spare, file));
        let flushed = syncfs(&self.donor.file);
        let after = checksum::of_each(self.host, &files, ReadFrom::Disk);
        let mut damage = Vec::new();
        for (file, after) in batch.iter_mut().zip(after) {
            let cause = match (after, flushed) {
                _ if file.moved.is_empty() => continue,
                // The flush failed, so data that reads back correctly may be only in the disk's own
                // cache.
                (_, Err(error)) => format!("is in a batch that cannot be written: {error}"),
                (Ok(after), _) if after == file.digest => continue,
                _ if file.is_shared() && !self.is_spoilt_beside_writer(&spare, file) => continue,
                (Err(error), _) => format!("cannot be read back: {error}"),
                _ => "reads differently from the disk after its move".into(),
            };
            let outcome = self.put_right(&spare, file);
            damage.push(FileDamage { path: file.saved.path.clone(), cause, outcome });
        }
        let is_whole = damage.iter().all(|file| file.outcome.is_ok());
        let removed = if is_whole { spare.remove() } else { Ok(()) };
        if !damage.is_empty() {
            moved.and(removed).unwrap_or_else(|error| log::warn!("{error:#}"));
            return Err(SpoiltWrites(damage).into());
        }
        moved.and(removed)?;
        flushed.context("stopped, because the file system cannot be flushed")?;
        Ok(ending.thread_unblock()?)
    }

    fn make_spare(&self, opened: &[(&FileMove, File)]) -> Result<SpareCopy> {
        let files = opened.iter().map(|(task, file)| (&task.found.path, file, task.pages()));
        let moves = opened.iter().flat_map(|(task, _)| &task.moves);
        let old: PageSet = moves.filter_map(|at| at.was_at.pages(at.pages.bytes())).collect();
        let (top, blocks) = (self.donor.mount.top(), old.union(&self.donor.device_pages()));
        let spare = SpareCopy::write(self.host, top, &files.collect::<Vec<_>>(), blocks);
        let spare = spare.context("stopped, because no spare copy can be made")?;
        spare.ok_or_else(|| SpoiltWrites::of_a_copy(self.volume).into())
    }

    fn move_file(&mut self, spare: &SpareCopy, file: &mut OpenMove) -> Result<()> {
        let task = file.task;
        // The move has to give up our lease, which would let a waiting writer in.
        if writable::is_writer_waiting(file.file) {
            self.leave(task, Unmovable::Changing);
            return Ok(());
        }
        let (moved, result) = self.exchange(spare, file, &task.moves);
        self.tally.moved += moved.iter().map(|range| range.pages.len()).sum();
        file.moved = moved;
        let path = &task.found.path;
        if let Some(reason) =
            result.with_context(|| format!("stopped, because {path} cannot be moved"))?
        {
            self.leave(task, reason);
        }
        Ok(())
    }

    /// Moves the ranges. Returns those that have moved, and the reason if it stopped early. A move
    /// needs the file open for writing, which our lease does not allow, so this is the one moment
    /// at which another writer can get in.
    fn exchange(
        &self,
        spare: &SpareCopy,
        file: &mut OpenMove,
        moves: &[RangeMove],
    ) -> (Vec<RangeMove>, std::io::Result<Option<Unmovable>>) {
        let changed_at = |file| Status::of(file).ok().map(|status| status.changed_ns);
        let (before, mut moved) = (changed_at(file.file), Vec::new());
        let mut exchange = || {
            let writable = match writable::open(self.host, file.file, &file.saved.path) {
                Ok(writable) => writable,
                Err(reason) => return Ok(Some(reason)),
            };
            for range in moves {
                let (count, result) = self.donor.exchange(
                    &writable.file,
                    range.pages,
                    range.slot,
                    &file.still_cached,
                );
                if count > Pages::ZERO {
                    let pages = PageRange::with_len(range.pages.start, count);
                    moved.push(RangeMove { pages, ..*range });
                }
                if let Some(reason) = result? {
                    return Ok(Some(reason));
                }
            }
            Ok(None)
        };
        let result = exchange();
        if writable::hold_writers(file.file).is_err() || changed_at(file.file) != before {
            file.has_writer = true;
            spare.note_writer(file.saved).or_log("note that a file has a writer");
        }
        (moved, result)
    }

    /// Another process's write explains a difference from the old bytes, but not a difference
    /// between the disk and the cache.
    fn is_spoilt_beside_writer(&mut self, spare: &SpareCopy, file: &mut OpenMove) -> bool {
        let wrong = rescue::differences(self.host, spare, file.saved, file.file);
        if wrong.is_ok_and(|wrong| wrong.is_empty()) {
            return false;
        }
        file.disk_matches_cache(self.host).map_or_else(
            || {
                // The move cannot be checked, so the file gets back the blocks that it had.
                self.move_back(spare, file);
                self.leave(file.task, Unmovable::Changing);
                false
            },
            |matches| !matches,
        )
    }

    /// The kernel writes the cache's pages to the old blocks, so this undoes nobody's write.
    fn move_back(&mut self, spare: &SpareCopy, file: &mut OpenMove) {
        let moves = std::mem::take(&mut file.moved);
        let (back, result) = self.exchange(spare, file, &moves);
        self.tally.moved -= back.iter().map(|range| range.pages.len()).sum();
        result.or_log(format_args!("move {} back", file.saved.path));
    }

    /// Repairs a spoilt file. A move back is tried first, because it leaves the file's times alone,
    /// but it works only while the cache has the good pages.
    fn put_right(&mut self, spare: &SpareCopy, file: &mut OpenMove) -> Result<&'static str> {
        const MOVED_BACK: &str = "it was moved back, and reads right";
        self.move_back(spare, file);
        if !file.is_shared() {
            // A `chmod` may have updated the file's change time without changing its bytes.
            spare.note_current(file.saved, file.file)?;
        } else if file.disk_matches_cache(self.host) == Some(true) {
            return Ok(MOVED_BACK);
        }
        let has_written = rescue::restore(self.host, spare, file.saved, file.file)?;
        if !file.is_shared() && file.read(self.host, ReadFrom::Disk) != Some(file.digest) {
            return Err(anyhow!("it differs in pages that were not moved"));
        }
        Ok(if has_written { "it was restored" } else { MOVED_BACK })
    }
}

impl FileMove<'_> {
    fn pages(&self) -> PageSet {
        self.moves.iter().map(|range| range.pages).collect()
    }
}

impl OpenMove<'_> {
    /// Returns true if another process may have written to the file. If our lease keeps a writer
    /// waiting for too long, the kernel breaks it, and we notice that only by the file's size or
    /// modification time.
    fn is_shared(&self) -> bool {
        self.has_writer || !Status::of(self.file).is_ok_and(|now| now.stamp == self.saved.stamp)
    }

    fn read(&self, host: &Host, source: ReadFrom) -> Option<blake3::Hash> {
        checksum::of(host, self.file, &self.task.checked, source).ok()
    }

    /// None if it is written to so often that the two cannot be compared.
    fn disk_matches_cache(&self, host: &Host) -> Option<bool> {
        let stamp = || Status::of(self.file).ok().map(|status| status.stamp);
        (0..MAX_COMPARISONS).find_map(|_| {
            let before = stamp();
            std::thread::sleep(CLOCK_TICK);
            // A write through a mapping updates the file's times only if the page was clean.
            self.file.sync_data().or_log("flush a file");
            let (cache, disk) = (self.read(host, ReadFrom::Cache), self.read(host, ReadFrom::Disk));
            (stamp() == before).then_some(disk.is_some() && disk == cache)
        })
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
        FileMove { found, moves, checked }
    });
    let mut tasks: Vec<_> = tasks.collect();
    tasks.sort_by_key(|task| task.moves[0].was_at);
    tasks
}
