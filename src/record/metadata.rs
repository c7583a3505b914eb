//! Finds the blocks of an ext4 file system's own structures that this boot used.
//!
//! This catches what no open shows: folders that were only searched, inodes that were only
//! stat'ed, extent trees and the bitmaps that writes need.

use super::probe::Probe;
use crate::host::Host;
use crate::host::ext4::Superblock;
use crate::host::lookup::Visitor;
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
const MOST_PAGES: u64 = (64 << 20) / PAGE_BYTES;

/// Empty before Linux 6.5, which cannot say what of a device is cached.
pub fn used_blocks(host: &Host, volumes: &Volumes, probe: &Probe) -> Vec<Blocks> {
    let observe = |volume| {
        let file_system = Visitor::new(host).enter(volume).ok()?.file_system().ok()?;
        let device = volume.device.as_ref()?;
        let file = device.open(&host.kernel, OFlags::empty()).ok()?;
        let all = 0..device.bytes / PAGE_BYTES;
        let mut cached = PageSet::default();
        if cached_pages(file.as_fd(), &all).ok()? <= 4 * MOST_PAGES {
            bisect(&file, all, &mut cached).ok()?;
        }
        // Blocks that ext4 read by itself never show as resident, and so all count.
        let unused = probe.sample(&file, &cached).ok()?.unused;
        let pages = cached.minus(&unused).minus(&Superblock::read(&file)?.journal);
        (1..=MOST_PAGES).contains(&pages.count()).then_some(Blocks { file_system, pages })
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
