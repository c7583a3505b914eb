//! The donor is a scratch file that reserves the new region, and then gives its blocks to the files.

use super::batches::MoveBatch;
use super::layout::Piece;
use super::writable::Unmovable;
use anyhow::{Context, Result, ensure};
use linux::files::lookup::{OpenMount, Resolver};
use linux::fs::MoveMethod;
use linux::logging::OrLog;
use linux::mounts::volume::Volume;
use linux::sys::mapping::{Mapping, machine_page};
use linux::sys::{exchange, fiemap};
use linux::{Host, kernel};
use model::plan::pages::PageSet;
use model::plan::placement::{Placement, Stamp};
use model::units::{Bytes, DiskAddr, PageRange, Pages};
use rustix::fs::{Advice, FallocateFlags, Mode, OFlags, fadvise, fallocate, fstatvfs, openat};
use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::sync::Arc;

/// The space that is left free for extent trees, and for other processes that write meanwhile.
const MIN_FREE_SPACE: Bytes = Bytes::mib(16);
/// These kernels cache ext4's files in large folios, but move one page at a time. The first page
/// makes its folio dirty, and each further one then forces a journal commit to clean it.
const KERNELS_THAT_COMMIT_FOR_EACH_PAGE: [&str; 3] = ["6.16", "6.17", "6.18"];
/// ext4's folios hold at most 2,048 blocks, and are aligned to their size.
const MAX_FOLIO_BLOCKS: u64 = 2048;

pub(super) struct Donor {
    /// The donor has no name, so its blocks are freed however the run ends.
    pub file: File,
    /// The top of its mount.
    pub mount: Rc<OpenMount>,
    placement: Placement,
    method: MoveMethod,
    block_size: Bytes,
    avoids_large_folios: bool,
}

impl Donor {
    /// Reserves a region of `bytes`. `spare` is the room that must be free beside it.
    pub(super) fn reserve(
        host: &Host,
        volume: &Arc<Volume>,
        method: MoveMethod,
        bytes: Bytes,
        spare: Bytes,
    ) -> Result<Self> {
        let entered = Resolver::new(host).enter(volume)?;
        let (space, point) = (fstatvfs(entered.top())?, &volume.point);
        let block_size = Bytes(space.f_frsize);
        let (free, needed) = (block_size * space.f_bavail, bytes + spare + MIN_FREE_SPACE);
        ensure!(
            free >= needed,
            "{point} is too full: the move needs {} MiB of free space for a while, and there are {}",
            needed.as_mib(),
            free.0 >> 20
        );
        let reserve = || {
            let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
            let donor = File::from(openat(entered.top(), ".", flags, Mode::RUSR | Mode::WUSR)?);
            match method {
                MoveMethod::Exchange => fallocate(&donor, FallocateFlags::empty(), 0, bytes.0)?,
                MoveMethod::Share => fallocate(&donor, FallocateFlags::KEEP_SIZE, 0, bytes.0)?,
                // Once a part of a reserved extent is shared, btrfs no longer writes to the rest.
                MoveMethod::ShareAnywhere => {}
            }
            let extents = fiemap::extents(donor.as_fd(), PageRange::up_to(bytes.pages_ceil()))?;
            io::Result::Ok((donor, Placement { stamp: Stamp::default(), extents }))
        };
        let (file, placement) =
            reserve().with_context(|| format!("cannot reserve space on {point}"))?;
        let release = kernel::release();
        let avoids_large_folios =
            KERNELS_THAT_COMMIT_FOR_EACH_PAGE.iter().any(|version| release.starts_with(version));
        Ok(Self { file, method, mount: entered, placement, block_size, avoids_large_folios })
    }

    /// None if nothing could be reserved.
    pub(super) fn address_of(&self, slot: Pages) -> Option<DiskAddr> {
        self.placement.address_of(slot)
    }

    pub(super) fn device_pages(&self) -> PageSet {
        let extents = self.placement.extents.iter();
        extents.filter_map(|extent| extent.address.pages(extent.pages.bytes())).collect()
    }

    /// Call it once the donor's last block has been shared. Appending behind a partial block would
    /// make the kernel write that block again, in the place that the next page is meant for.
    pub(super) fn drop_partial_block(&self) -> io::Result<()> {
        let (size, block) = (self.file.metadata()?.len(), self.block_size.0);
        if size.is_multiple_of(block) {
            return Ok(());
        }
        if self.method == MoveMethod::ShareAnywhere {
            return self.file.set_len(size - size % block);
        }
        // Truncating would give up the rest of the reserved region.
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(fallocate(&self.file, punch, size - size % block, block)?)
    }

    /// The kernel can move a range only to the same offset within a page of the machine. Where the
    /// machine's pages are larger than ours, we insert holes into the donor to make the offsets
    /// match. Its blocks stay side by side.
    pub(super) fn align(&self, pieces: &[Piece], batches: &mut [MoveBatch]) -> io::Result<()> {
        let mut slots: Vec<_> = batches.iter().flat_map(|batch| &batch.moves).copied().collect();
        slots.sort_by_key(|&(_, slot)| slot);
        let (mut shift, mut aligned) = (Pages::ZERO, vec![Pages::ZERO; pieces.len()]);
        for (index, slot) in slots {
            let at = slot + shift;
            let hole = Pages(pieces[index].pages.start.0.wrapping_sub(at.0) % machine_page().0);
            if hole > Pages::ZERO {
                fallocate(&self.file, FallocateFlags::INSERT_RANGE, at.bytes().0, hole.bytes().0)?;
            }
            shift += hole;
            aligned[index] = at + hole;
        }
        for (index, slot) in batches.iter_mut().flat_map(|batch| &mut batch.moves) {
            *slot = aligned[*index];
        }
        Ok(())
    }

    /// Call it before the pages are read for their move. Where large folios are slow to move, it
    /// drops them from the cache, and our reads then bring small ones. Returns the pages that could
    /// not be dropped, because a process has them mapped.
    pub(super) fn prepare(&self, file: &File, pages: &PageSet) -> PageSet {
        let mut still_cached = PageSet::default();
        if !self.avoids_large_folios {
            return still_cached;
        }
        // The kernel drops only the folios that lie wholly in the range.
        let folio = self.block_size.0 * MAX_FOLIO_BLOCKS;
        for range in pages.ranges() {
            let start = range.start.bytes().0 / folio * folio;
            let length = NonZeroU64::new(range.end.bytes().0.next_multiple_of(folio) - start);
            fadvise(file, start, length, Advice::DontNeed).or_log("drop pages from the cache");
            let resident = Mapping::new(file.as_fd(), range).and_then(|mapping| mapping.resident());
            let resident = resident.or_log("see which pages are cached").unwrap_or_default();
            resident.ranges().for_each(|range| still_cached.push(range));
        }
        still_cached
    }

    /// Moves the pages, and returns how many have moved and why not all. A second call moves them
    /// back.
    pub(super) fn exchange(
        &self,
        file: &File,
        pages: PageRange,
        slot: Pages,
        still_cached: &PageSet,
    ) -> (Pages, io::Result<Option<Unmovable>>) {
        // Writing each page out cleans its folio too, and costs far less than a commit.
        let is_page_by_page = still_cached.within(pages).next().is_some();
        let mut done = Pages::ZERO;
        for part in pages.chunks(if is_page_by_page { machine_page() } else { pages.len() }) {
            let (file, donor) = (file.as_fd(), self.file.as_fd());
            let (count, result) =
                exchange::move_pages(file, part, donor, slot + done, self.block_size);
            done += count;
            if let Err(error) = result {
                return (done, Unmovable::of_refusal(error).map(Some));
            }
            if is_page_by_page {
                exchange::start_writing(file, part).or_log("write a page out");
            }
        }
        (done, Ok(None))
    }
}
