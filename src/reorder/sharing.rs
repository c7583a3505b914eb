//! Moves pages on xfs and btrfs. They are appended to the `Donor`, and `FIDEDUPERANGE` then points
//! each file at that copy.
//!
//! The copy is flushed and read back from the disk before any file depends on it, and the kernel
//! compares it with the file under its own locks. So a file is whole at every moment, and a kill or
//! a power cut leaves nothing to repair. Files are only read, so running programs move too.

use super::batches::MoveBatch;
use super::checksum::MAX_READ;
use super::damage::SpoiltWrites;
use super::donor::Donor;
use super::mover::{MoveTally, Mover};
use super::survey::{Survey, SurveyedFile};
use super::writable::{self, Unmovable};
use anyhow::{Context, Result, bail};
use linux::Host;
use linux::files::lookup::Resolver;
use linux::files::root::will_need;
use linux::mounts::volume::Volume;
use linux::storage::disk::DEFAULT_REQUEST;
use linux::sys::fiemap;
use linux::sys::mapping::{Mapping, machine_page};
use linux::sys::share::share_blocks;
use model::plan::path::FilePath;
use model::units::{Bytes, PageRange, Pages, to_usize};
use rustix::fs::{Advice, IFlags, fadvise};
use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

/// The most that is held in memory between two flushes of the copy.
const MAX_UNSHARED: Bytes = Bytes::mib(8);
/// btrfs keeps a page for a moment after it has been written.
const EVICTION_TRIES: usize = 5000;

pub(super) struct Sharer<'a> {
    host: &'a Host,
    volume: &'a Volume,
    donor: Donor,
    /// The hole that is left in the copy after each piece, and the sum of those so far.
    spacing: Pages,
    shift: Pages,
    tally: MoveTally,
}

/// A range of a file that has been appended to the copy.
struct Copied<'a> {
    path: &'a FilePath,
    file: &'a File,
    pages: PageRange,
    /// Its first page in the copy.
    slot: Pages,
    /// They end before `pages` do where the file ends.
    bytes: Vec<u8>,
}

/// Says beforehand whether a file's blocks may be shared.
pub(super) fn check(file: &File) -> Result<(), Unmovable> {
    // Such a file is meant to be written in place, which a shared block cannot be.
    if writable::flags_of(file)?.contains(IFlags::NOCOW) {
        return Err(Unmovable::NotCopiedOnWrite);
    }
    Ok(())
}

impl Mover for Sharer<'_> {
    /// The batch's slots must be in ascending order.
    fn move_batch(&mut self, survey: &Survey, batch: &MoveBatch) -> Result<()> {
        let opened = self.open_and_start_reading(survey, batch);
        let (mut copied, mut unshared) = (Vec::new(), Bytes::ZERO);
        for &(index, first_slot) in &batch.moves {
            let piece = &survey.pieces[index];
            let found = &survey.files[piece.info.file];
            let Some(Some(file)) = opened.get(&piece.info.file) else { continue };
            let first_slot = first_slot + self.shift;
            self.shift += self.spacing;
            for pages in piece.pages.chunks(MAX_READ) {
                let (path, slot) = (&found.path, first_slot + (pages.start - piece.pages.start));
                let length = pages.bytes().min(found.status.stamp.size - pages.start.bytes());
                let mut bytes = vec![0; to_usize(length.0)];
                file.read_exact_at(&mut bytes, pages.start.bytes().0)
                    .with_context(|| format!("stopped, because {path} cannot be read"))?;
                self.donor
                    .file
                    .write_all_at(&bytes, slot.bytes().0)
                    .context("stopped, because the copy cannot be written")?;
                copied.push(Copied { path, file, pages, slot, bytes });
                unshared += length;
                // A file's last block can be shared only while the copy ends where the file does.
                if length < pages.bytes() || unshared >= MAX_UNSHARED {
                    self.check_and_share(&std::mem::take(&mut copied))?;
                    unshared = Bytes::ZERO;
                }
            }
        }
        self.check_and_share(&copied)
    }

    fn tally(&mut self) -> &mut MoveTally {
        &mut self.tally
    }
}

impl<'a> Sharer<'a> {
    pub(super) fn new(
        host: &'a Host,
        volume: &'a Volume,
        donor: Donor,
        survey: &Survey,
    ) -> Result<Self> {
        let open = |file: &SurveyedFile| Resolver::new(host).open(&file.volume, &file.path).ok();
        let mut spacing = Pages::ZERO;
        if let Some((model, _)) = survey.files.iter().filter(|f| f.is_compressed).find_map(open) {
            let compressed = volume.file_system().compress_like(&donor.file, &model);
            compressed.context("the copy cannot be compressed as the files are")?;
            // A compressed extent is read whole, so no two pieces may have a part in one.
            spacing = machine_page();
        }
        // Readahead would fetch the reserved space, and could bring the copy back in large folios.
        fadvise(&donor.file, 0, None, Advice::Random)?;
        Ok(Self { host, volume, donor, spacing, shift: Pages::ZERO, tally: MoveTally::default() })
    }

    /// Opens the batch's files, and asks for their pages in disk order.
    fn open_and_start_reading(
        &mut self,
        survey: &Survey,
        batch: &MoveBatch,
    ) -> BTreeMap<usize, Option<File>> {
        let mut pieces: Vec<_> = batch.moves.iter().map(|at| &survey.pieces[at.0]).collect();
        pieces.sort_by_key(|piece| piece.info.address);
        let mut opened = BTreeMap::new();
        for piece in pieces {
            let found = &survey.files[piece.info.file];
            let file = opened.entry(piece.info.file).or_insert_with(|| {
                let file = found.open_unchanged(self.host);
                file.inspect_err(|&reason| self.tally.leave(&found.path, reason)).ok()
            });
            if let Some(file) = file {
                piece
                    .pages
                    .chunks(DEFAULT_REQUEST)
                    .for_each(|pages| will_need(file.as_fd(), pages));
            }
        }
        opened
    }

    fn check_and_share(&mut self, copied: &[Copied]) -> Result<()> {
        let (Some(first), Some(last)) = (copied.first(), copied.last()) else { return Ok(()) };
        let slots = PageRange::new(first.slot, last.slot + last.pages.len());
        // The flush also keeps the new addresses from reaching the disk before the data does.
        if self.donor.file.sync_data().is_err() || !self.reads_back(copied, slots)? {
            bail!(SpoiltWrites::of_a_copy(self.volume));
        }
        let donor = self.donor.file.as_fd();
        for extent in fiemap::extents(donor, slots)? {
            let placed = extent.address.pages(extent.pages.bytes());
            self.tally.placed_at = self.tally.placed_at.union(&placed.into_iter().collect());
        }
        for Copied { path, file, pages, slot, bytes } in copied {
            let (from, to) = ((donor, slot.bytes().0), (file.as_fd(), pages.start.bytes().0));
            match share_blocks(from, to, bytes.len() as u64).map_err(Unmovable::of_refusal) {
                Ok(true) => self.tally.moved += pages.len(),
                Ok(false) => self.tally.leave(path, Unmovable::Changing),
                Err(refusal) => {
                    let context = || format!("stopped, because {path} cannot be moved");
                    self.tally.leave(path, refusal.with_context(context)?);
                }
            }
        }
        Ok(self.donor.drop_partial_block()?)
    }

    /// Whether the disk has stored what was written to these slots.
    fn reads_back(&self, copied: &[Copied], slots: PageRange) -> Result<bool> {
        // Direct I/O would not do, since btrfs serves compressed data from the cache all the same.
        self.evict(slots).context("stopped, because the copy cannot be checked")?;
        let copy = &self.donor.file;
        slots.chunks(DEFAULT_REQUEST).for_each(|pages| will_need(copy.as_fd(), pages));
        Ok(copied.iter().all(|Copied { slot, bytes, .. }| {
            let mut stored = vec![0; bytes.len()];
            copy.read_exact_at(&mut stored, slot.bytes().0).is_ok() && stored == *bytes
        }))
    }

    fn evict(&self, slots: PageRange) -> Result<()> {
        let mapping = Mapping::new(self.donor.file.as_fd(), slots)?;
        for _ in 0..EVICTION_TRIES {
            fadvise(&self.donor.file, 0, None, Advice::DontNeed)?;
            if mapping.resident()?.is_empty() {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        bail!("its pages stay in memory")
    }
}
