//! The file that reserves the new region, and takes the old blocks in exchange.

use super::batches::{MoveBatch, sort};
use super::layout::Piece;
use crate::host::Host;
use crate::host::lookup::{OpenMount, Resolver};
use crate::host::volume::Volume;
use crate::plan::pages::PageSet;
use crate::plan::placement::{Placement, Stamp};
use crate::sys::mapping::machine_page;
use crate::sys::{exchange, fiemap};
use crate::units::{Bytes, DiskAddr, PageRange, Pages};
use anyhow::{Context, Result, ensure};
use rustix::fs::{FallocateFlags, Mode, OFlags, fallocate, fstatvfs, openat};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::sync::Arc;

/// Left free for extent trees, and for whoever else writes meanwhile.
const MIN_FREE_SPACE: Bytes = Bytes::mib(16);

pub(super) struct Donor {
    /// Unless a rescue names it, its blocks are freed however we end.
    pub file: File,
    /// The top of its mount, held so that a rescue need not look for it.
    pub mount: Rc<OpenMount>,
    placement: Placement,
    block_size: Bytes,
}

impl Donor {
    pub(super) fn reserve(host: &Host, volume: &Arc<Volume>, bytes: Bytes) -> Result<Self> {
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
            io::Result::Ok((donor, Placement { stamp: Stamp::default(), extents }))
        };
        let (file, placement) =
            reserve().with_context(|| format!("cannot reserve space on {point}"))?;
        Ok(Self { file, mount: entered, placement, block_size })
    }

    pub(super) fn address_of(&self, slot: Pages) -> DiskAddr {
        self.placement.address_of(slot).unwrap_or_default()
    }

    pub(super) fn device_pages(&self) -> PageSet {
        let extents = self.placement.extents.iter();
        extents.filter_map(|extent| extent.address.pages(extent.pages.bytes())).collect()
    }

    /// The kernel moves a range only to the same offset within one of the machine's pages. Where
    /// those are larger than ours, holes in the donor see to that, and its blocks stay side by side.
    pub(super) fn align(&self, pieces: &[Piece], batches: &mut [MoveBatch]) -> io::Result<()> {
        let mut slots: Vec<_> = batches.iter().flat_map(|batch| &batch.moves).copied().collect();
        sort(&mut slots, &|_, slot| [slot.0, 0, 0, 0]);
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

    /// How many of the pages have moved, and why not all. Doing it again moves them back.
    pub(super) fn exchange(
        &self,
        file: &File,
        pages: PageRange,
        slot: Pages,
    ) -> (Pages, io::Result<()>) {
        exchange::move_pages(file.as_fd(), pages, self.file.as_fd(), slot, self.block_size)
    }
}
