//! Finds the blocks of an ext4 file system's own structures that this boot used.
//!
//! This catches what no open shows: directories that were only searched, inodes that were only
//! stat'ed, extent trees and the bitmaps that writes need.

use super::probe::Probe;
use crate::host::Host;
use crate::host::ext4::Superblock;
use crate::host::lookup::Resolver;
use crate::host::volume::Volumes;
use crate::plan::pages::{PAGE_BYTES, PageSet, Pages, length};
use crate::plan::trace::Blocks;
use crate::sys::cachestat::cached_pages;
use crate::sys::mapping::plan_pages_per_page;
use rustix::fs::OFlags;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;

/// More than this is the work of a backup or an indexer, not of a boot.
const MAX_PAGES: u64 = (64 << 20) / PAGE_BYTES;

/// What is cached of each file system's structures. Empty before Linux 6.5, which cannot say.
pub fn cached_blocks(host: &Host, volumes: &Volumes) -> Vec<Blocks> {
    each_device(host, volumes, |_, _, cached| Some(cached))
}

/// The part of that which was used, less what was cached `before` for other reasons.
pub fn used_blocks(
    host: &Host,
    volumes: &Volumes,
    probe: &Probe,
    before: &[Blocks],
) -> Vec<Blocks> {
    each_device(host, volumes, |file_system, device, mut cached| {
        for earlier in before.iter().filter(|blocks| blocks.file_system == file_system) {
            cached = cached.minus(&earlier.pages);
        }
        // Blocks that ext4 read by itself never show as resident, and so all count.
        let unused = probe.sample(device, &cached).ok()?.unused;
        let pages = cached.minus(&unused).minus(&Superblock::read(device)?.journal);
        Some(pages).filter(|pages| (1..=MAX_PAGES).contains(&pages.count()))
    })
}

fn each_device(
    host: &Host,
    volumes: &Volumes,
    refine: impl Fn(u64, &File, PageSet) -> Option<PageSet>,
) -> Vec<Blocks> {
    let observe = |volume| {
        let file_system = Resolver::new(host).enter(volume).ok()?.file_system().ok()?;
        let device = volume.device.as_ref()?;
        let file = device.open(&host.kernel, OFlags::empty()).ok()?;
        let all = 0..device.bytes / PAGE_BYTES;
        let mut cached = PageSet::default();
        (cached_pages(file.as_fd(), &all).ok()? <= 4 * MAX_PAGES).then_some(())?;
        bisect(&file, all, &mut cached).ok()?;
        Some(Blocks { file_system, pages: refine(file_system, &file, cached)? })
    };
    volumes.ext_devices().into_iter().filter_map(observe).collect()
}

fn bisect(device: &File, pages: Pages, cached: &mut PageSet) -> io::Result<()> {
    let count = cached_pages(device.as_fd(), &pages)?;
    if count > 0 && (count >= length(&pages) || length(&pages) <= plan_pages_per_page()) {
        cached.push(pages);
    } else if count > 0 {
        let middle = pages.start + (length(&pages).next_power_of_two() / 2);
        bisect(device, pages.start..middle, cached)?;
        bisect(device, middle..pages.end, cached)?;
    }
    Ok(())
}
