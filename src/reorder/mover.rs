//! Moves pages into a donor's blocks, a batch of files at a time, and checks each batch.

use super::Progress;
use super::checksum::{self, Source};
use super::survey::{Found, Survey};
use super::writable::{self, Reason};
use crate::host::Host;
use crate::host::lookup::Resolver;
use crate::host::volume::Volume;
use crate::plan::pages::{PAGE_BYTES, PageSet, Pages, length, pages_in};
use crate::plan::path::FilePath;
use crate::plan::{Placement, Stamp};
use crate::reorder::layout::Proposal;
use crate::sys::mapping::plan_pages_per_page;
use crate::sys::{exchange, fiemap};
use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{FallocateFlags, Mode, OFlags, fallocate, fstatvfs, openat, syncfs};
use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

const BATCH_FILES: usize = 192;
const BATCH_PAGES: u64 = (96 << 20) / PAGE_BYTES;
/// Of a larger file, such as a disk image, only the moved pages are checked.
const LARGEST_CHECKED_WHOLE: u64 = 256 << 20;
/// Left free for extent trees, and for whoever else writes meanwhile.
const SPARE_BYTES: u64 = 16 << 20;
/// File times are this coarse at most, so a write after this wait is sure to change them.
const CLOCK_TICK: Duration = Duration::from_millis(12);

pub struct Mover<'a> {
    host: &'a Host,
    /// It has no name, so its blocks are freed however we end.
    donor: File,
    placement: Placement,
    block_bytes: u64,
    pub moved_pages: u64,
    pub left: Vec<(FilePath, Reason)>,
}

/// One file's share of the proposal.
struct Task<'a> {
    found: &'a Found,
    moves: Vec<(Pages, u64)>,
    checked: PageSet,
    address: u64,
}

impl<'a> Mover<'a> {
    pub fn new(host: &'a Host, volume: &Arc<Volume>, bytes: u64) -> Result<Self> {
        let entered = Resolver::new(host).enter(volume)?;
        let (space, point) = (fstatvfs(entered.top())?, &volume.point);
        let (free, needed) = (space.f_bavail * space.f_frsize, bytes + SPARE_BYTES);
        ensure!(
            free >= needed,
            "{point} is too full: the move needs {} MiB of free space for a while, and there are {}",
            needed.div_ceil(1 << 20),
            free >> 20
        );
        let reserve = || {
            let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
            let donor = File::from(openat(entered.top(), ".", flags, Mode::RUSR | Mode::WUSR)?);
            fallocate(&donor, FallocateFlags::empty(), 0, bytes)?;
            let extents = fiemap::extents(donor.as_fd(), 0..pages_in(bytes))?;
            std::io::Result::Ok((donor, Placement { stamp: Stamp::default(), extents }))
        };
        let (donor, placement) =
            reserve().with_context(|| format!("cannot reserve space on {point}"))?;
        Ok(Self {
            host,
            donor,
            placement,
            block_bytes: space.f_frsize,
            moved_pages: 0,
            left: Vec::new(),
        })
    }

    pub fn address_of(&self, slot: u64) -> u64 {
        self.placement.locate(slot).0.unwrap_or(0)
    }

    pub fn device_pages(&self) -> PageSet {
        let runs = self.placement.extents.iter().map(|extent| {
            extent.address / PAGE_BYTES..pages_in(extent.address) + length(&extent.pages)
        });
        runs.collect()
    }

    pub fn run(
        &mut self,
        survey: &Survey,
        proposal: &Proposal,
        deadline: Option<Instant>,
        progress: Progress,
    ) -> Result<()> {
        let mut tasks = tasks(survey, proposal);
        // In disk order, so that the first reading of each batch is one sweep.
        tasks.sort_by_key(|task| task.address);
        let (mut rest, mut done) = (&tasks[..], 0);
        while !rest.is_empty() && deadline.is_none_or(|deadline| Instant::now() < deadline) {
            progress(done * PAGE_BYTES, proposal.pages * PAGE_BYTES);
            let mut pages = 0;
            let fits = |task: &&Task| {
                let had_room = pages < BATCH_PAGES;
                pages += task.checked.count();
                had_room
            };
            let batch;
            (batch, rest) = rest.split_at(rest.iter().take(BATCH_FILES).take_while(fits).count());
            self.move_batch(batch)?;
            done += batch
                .iter()
                .flat_map(|task| &task.moves)
                .map(|(pages, _)| length(pages))
                .sum::<u64>();
        }
        progress(done * PAGE_BYTES, proposal.pages * PAGE_BYTES);
        self.left.extend(rest.iter().map(|task| (task.found.path.clone(), Reason::OutOfTime)));
        Ok(())
    }

    fn move_batch(&mut self, tasks: &[Task]) -> Result<()> {
        let mut batch = Vec::new();
        for task in tasks {
            let Found { path, volume, status, .. } = task.found;
            let opened = Resolver::new(self.host).open(volume, path).ok();
            match opened.filter(|(_, now)| now.stamp == status.stamp) {
                Some((file, _)) => batch.push((task, changed_at(&file), file)),
                None => self.left.push((path.clone(), Reason::Changing)),
            }
        }
        let files: Vec<_> = batch.iter().map(|(task, _, file)| (file, &task.checked)).collect();
        // A mapping that has dirtied a page changes no time again until that page has been written.
        syncfs(&self.donor)?;
        std::thread::sleep(CLOCK_TICK);
        let before = checksum::of_each(self.host, &files, Source::Cache);
        let before = before.into_iter().zip(&batch).map(|(digest, (task, ..))| {
            digest.with_context(|| format!("stopped, because {} cannot be read", task.found.path))
        });
        let before = before.collect::<Result<Vec<_>>>()?;
        for (task, _, file) in &batch {
            self.move_file(task, file)?;
        }
        syncfs(&self.donor).context("stopped, because the moved pages cannot be written")?;
        let after = checksum::of_each(self.host, &files, Source::Disk);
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

    fn move_file(&mut self, task: &Task, file: &File) -> Result<()> {
        let path = &task.found.path;
        let writable = match writable::open(self.host, file, path) {
            Ok(writable) => writable,
            Err(reason) => {
                self.left.push((path.clone(), reason));
                return Ok(());
            }
        };
        for (pages, slot) in &task.moves {
            let moved = exchange::move_pages(
                writable.file.as_fd(),
                pages,
                self.donor.as_fd(),
                *slot,
                self.block_bytes,
            );
            let reason = match moved.as_ref().map_err(std::io::Error::raw_os_error) {
                Ok(()) => {
                    self.moved_pages += length(pages);
                    continue;
                }
                Err(Some(libc::EBUSY | libc::EINVAL | libc::ENODATA | libc::ESTALE)) => {
                    Reason::Changing
                }
                Err(Some(libc::EOPNOTSUPP | libc::EPERM | libc::ETXTBSY)) => Reason::Unsupported,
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

fn tasks<'a>(survey: &'a Survey, proposal: &Proposal) -> Vec<Task<'a>> {
    let mut by_file: BTreeMap<usize, Vec<_>> = BTreeMap::new();
    for (piece, slot) in proposal.slots(&survey.pieces).map(|(at, slot)| (&survey.pieces[at], slot))
    {
        by_file.entry(piece.file).or_default().push((piece, slot));
    }
    let tasks = by_file.into_iter().map(|(file, pieces)| {
        let moves: Vec<_> =
            pieces.iter().map(|(piece, slot)| (piece.pages.clone(), *slot)).collect();
        let found = &survey.files[file];
        let checked = match found.status.stamp.size {
            size @ ..=LARGEST_CHECKED_WHOLE => {
                (0..pages_in(size).next_multiple_of(plan_pages_per_page())).into()
            }
            _ => moves.iter().map(|(pages, _)| pages.clone()).collect(),
        };
        Task { found, moves, checked, address: pieces[0].0.address }
    });
    tasks.collect()
}

fn changed_at(file: &File) -> Option<(i64, i64)> {
    file.metadata().ok().map(|status| (status.ctime(), status.ctime_nsec()))
}
