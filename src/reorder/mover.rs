//! Moves pages into a donor's blocks, a batch of files at a time, and checks each batch.

use super::checksum::{self, ReadFrom};
use super::layout::{Piece, Proposal};
use super::survey::{Survey, SurveyedFile, machine_aligned};
use super::writable::{self, Unmovable};
use crate::host::Host;
use crate::host::lookup::Resolver;
use crate::host::volume::Volume;
use crate::plan::pages::PageSet;
use crate::plan::path::FilePath;
use crate::plan::placement::{Placement, Stamp};
use crate::sys::mapping::machine_page;
use crate::sys::{exchange, fiemap};
use crate::units::{Bytes, DiskAddr, PageRange, Pages};
use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{FallocateFlags, Mode, OFlags, fallocate, fstatvfs, openat, syncfs};
use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

const MAX_BATCH_FILES: usize = 192;
const MAX_BATCH_SIZE: Bytes = Bytes::mib(96);
/// Of a larger file, such as a disk image, only the moved pages are checked.
const MAX_CHECKED_WHOLE: Bytes = Bytes::mib(256);
/// Left free for extent trees, and for whoever else writes meanwhile.
const MIN_FREE_SPACE: Bytes = Bytes::mib(16);
/// File times are this coarse at most, so a write after this wait is sure to change them.
const CLOCK_TICK: Duration = Duration::from_millis(12);

/// Is told the bytes moved so far, and those to move in all.
pub(crate) type OnProgress<'a> = &'a mut dyn FnMut(Bytes, Bytes);

pub(crate) struct Mover<'a> {
    host: &'a Host,
    /// It has no name, so its blocks are freed however we end.
    donor: File,
    placement: Placement,
    block_size: Bytes,
    pub moved: Pages,
    pub left: Vec<(FilePath, Unmovable)>,
}

/// One file's share of the proposal.
struct FileMove<'a> {
    found: &'a SurveyedFile,
    /// Each range with its first page in the donor.
    moves: Vec<(PageRange, Pages)>,
    /// The pages whose contents are compared before and after.
    checked: PageSet,
    address: DiskAddr,
}

impl<'a> Mover<'a> {
    pub(crate) fn new(host: &'a Host, volume: &Arc<Volume>, bytes: Bytes) -> Result<Self> {
        let entered = Resolver::new(host).enter(volume)?;
        let (space, point) = (fstatvfs(entered.top())?, &volume.point);
        let block_size = Bytes(space.f_frsize);
        let (free, needed) = (block_size * space.f_bavail, bytes + MIN_FREE_SPACE);
        ensure!(
            free >= needed,
            "{point} is too full: the move needs {} MiB of free space for a while, and there are {}",
            needed.as_mib(),
            free.0 >> 20
        );
        let reserve = || {
            let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
            let donor = File::from(openat(entered.top(), ".", flags, Mode::RUSR | Mode::WUSR)?);
            fallocate(&donor, FallocateFlags::empty(), 0, bytes.0)?;
            let extents = fiemap::extents(donor.as_fd(), PageRange::up_to(bytes.pages_ceil()))?;
            std::io::Result::Ok((donor, Placement { stamp: Stamp::default(), extents }))
        };
        let (donor, placement) =
            reserve().with_context(|| format!("cannot reserve space on {point}"))?;
        Ok(Self { host, donor, placement, block_size, moved: Pages::ZERO, left: Vec::new() })
    }

    pub(crate) fn address_of(&self, slot: Pages) -> DiskAddr {
        self.placement.address_of(slot).unwrap_or_default()
    }

    pub(crate) fn device_pages(&self) -> PageSet {
        let extents = self.placement.extents.iter();
        extents.filter_map(|extent| extent.address.pages(extent.pages.bytes())).collect()
    }

    pub(crate) fn run(
        &mut self,
        survey: &Survey,
        proposal: &Proposal,
        deadline: Option<Instant>,
        progress: OnProgress,
    ) -> Result<()> {
        let slots = self.align(&survey.pieces, proposal.slots(&survey.pieces));
        let mut tasks = moves_by_file(survey, slots.context("cannot prepare the reserved space")?);
        // In disk order, so that the first reading of each batch is one sweep.
        tasks.sort_by_key(|task| task.address);
        let (mut rest, mut done) = (&tasks[..], Bytes::ZERO);
        while !rest.is_empty() && deadline.is_none_or(|deadline| Instant::now() < deadline) {
            progress(done, proposal.pages.bytes());
            let batch;
            (batch, rest) = rest.split_at(batch_len(rest));
            self.move_batch(batch)?;
            done += batch.iter().flat_map(|task| &task.moves).map(|(pages, _)| pages.bytes()).sum();
        }
        progress(done, proposal.pages.bytes());
        self.left.extend(rest.iter().map(|task| (task.found.path.clone(), Unmovable::OutOfTime)));
        Ok(())
    }

    /// The kernel moves a range only to the same offset within one of the machine's pages. Where
    /// those are larger than ours, holes in the donor see to that, and its blocks stay side by side.
    fn align(
        &self,
        pieces: &[Piece],
        mut slots: Vec<(usize, Pages)>,
    ) -> std::io::Result<Vec<(usize, Pages)>> {
        let mut shift = Pages::ZERO;
        for (index, slot) in &mut slots {
            let at = *slot + shift;
            let hole = Pages(pieces[*index].pages.start.0.wrapping_sub(at.0) % machine_page().0);
            if hole > Pages::ZERO {
                fallocate(&self.donor, FallocateFlags::INSERT_RANGE, at.bytes().0, hole.bytes().0)?;
            }
            shift += hole;
            *slot = at + hole;
        }
        Ok(slots)
    }

    fn move_batch(&mut self, tasks: &[FileMove]) -> Result<()> {
        let mut batch = Vec::new();
        for task in tasks {
            let SurveyedFile { path, volume, status, .. } = task.found;
            match Resolver::new(self.host).open(volume, path) {
                Ok((file, now)) if now.stamp == status.stamp => {
                    batch.push((task, changed_at(&file), file));
                }
                _ => self.left.push((path.clone(), Unmovable::Changing)),
            }
        }
        let files: Vec<_> = batch.iter().map(|(task, _, file)| (file, &task.checked)).collect();
        // A write through a mapping updates the file's times only if the page was clean.
        syncfs(&self.donor)?;
        std::thread::sleep(CLOCK_TICK);
        let before = checksum::of_each(self.host, &files, ReadFrom::Cache);
        let before = before.into_iter().zip(&batch).map(|(digest, (task, ..))| {
            digest.with_context(|| format!("stopped, because {} cannot be read", task.found.path))
        });
        let before = before.collect::<Result<Vec<_>>>()?;
        for (task, _, file) in &batch {
            self.move_file(task, file)?;
        }
        syncfs(&self.donor).context("stopped, because the moved pages cannot be written")?;
        let after = checksum::of_each(self.host, &files, ReadFrom::Disk);
        for (((task, changed, file), before), after) in batch.iter().zip(before).zip(after) {
            let path = &task.found.path;
            let after =
                after.with_context(|| format!("stopped, because {path} cannot be read back"))?;
            if after != before && changed_at(file) == *changed {
                bail!(
                    "stopped, because {path} reads differently from the disk after its move: check the disk, and restore that file"
                );
            }
        }
        Ok(())
    }

    fn move_file(&mut self, task: &FileMove, file: &File) -> Result<()> {
        let path = &task.found.path;
        let writable = match writable::open(self.host, file, path) {
            Ok(writable) => writable,
            Err(reason) => {
                self.left.push((path.clone(), reason));
                return Ok(());
            }
        };
        for &(pages, slot) in &task.moves {
            let moved = exchange::move_pages(
                writable.file.as_fd(),
                pages,
                self.donor.as_fd(),
                slot,
                self.block_size,
            );
            let reason = match moved.as_ref().map_err(std::io::Error::raw_os_error) {
                Ok(()) => {
                    self.moved += pages.len();
                    continue;
                }
                Err(Some(libc::EBUSY | libc::EINVAL | libc::ENODATA | libc::ESTALE)) => {
                    Unmovable::Changing
                }
                Err(Some(libc::EOPNOTSUPP | libc::EPERM | libc::ETXTBSY)) => Unmovable::Unsupported,
                Err(_) => {
                    return moved
                        .with_context(|| format!("stopped, because {path} cannot be moved"));
                }
            };
            self.left.push((path.clone(), reason));
            break;
        }
        Ok(())
    }
}

fn moves_by_file(survey: &Survey, slots: Vec<(usize, Pages)>) -> Vec<FileMove<'_>> {
    let mut by_file: BTreeMap<usize, Vec<_>> = BTreeMap::new();
    for (index, slot) in slots {
        let piece = &survey.pieces[index];
        by_file.entry(piece.info.file).or_default().push((piece, slot));
    }
    let tasks = by_file.into_iter().map(|(file, pieces)| {
        let moves: Vec<_> = pieces.iter().map(|(piece, slot)| (piece.pages, *slot)).collect();
        let found = &survey.files[file];
        let size = found.status.stamp.size;
        let checked = if size <= MAX_CHECKED_WHOLE {
            machine_aligned(PageRange::up_to(size.pages_ceil())).into()
        } else {
            moves.iter().map(|(pages, _)| *pages).collect()
        };
        FileMove { found, moves, checked, address: pieces[0].0.info.address }
    });
    tasks.collect()
}

/// How many of `tasks` make the next batch: at least one, however large its file is.
fn batch_len(tasks: &[FileMove]) -> usize {
    let (mut count, mut size) = (0, Bytes::ZERO);
    while count < tasks.len().min(MAX_BATCH_FILES) && size < MAX_BATCH_SIZE {
        size += tasks[count].checked.bytes();
        count += 1;
    }
    count
}

fn changed_at(file: &File) -> Option<(i64, i64)> {
    file.metadata().ok().map(|status| (status.ctime(), status.ctime_nsec()))
}
