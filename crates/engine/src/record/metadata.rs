//! Finds the file system metadata blocks that this boot used, by looking at the block device's page
//! cache.
//!
//! This catches what no open shows: directories that were only searched, inodes that were only
//! passed to `stat`, extent trees, and the bitmaps that writes need.

use super::probe::Probe;
use linux::Host;
use linux::files::lookup::Resolver;
use linux::fs::DeviceMetadata;
use linux::mounts::volume::{Volume, Volumes};
use linux::sys::cachestat::cached_pages;
use linux::sys::mapping::machine_page;
use model::plan::MetadataBlocks;
use model::plan::pages::PageSet;
use model::units::{Bytes, PageRange, Pages};
use rustix::fs::OFlags;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

/// If more metadata than this was used, a backup or an indexer was at work, and nothing is
/// recorded.
pub(crate) const MAX_USED: Pages = Bytes::mib(64).pages_floor();
/// If more of the device than this is cached, the search would take too long.
const MAX_CACHED: Pages = Bytes::mib(256).pages_floor();

/// The cached metadata blocks of each file system. The result is empty before Linux 6.5, which
/// lacks `cachestat`.
pub(crate) fn cached_blocks(host: &Host, volumes: &Volumes) -> Vec<MetadataBlocks> {
    let devices = volumes.with_metadata().into_iter();
    devices.filter_map(|(volume, _)| Some(cached_on(host, volume)?.1)).collect()
}

/// The cached metadata blocks that were used, without those that were already cached `before` the
/// recording.
pub(crate) fn used_blocks(
    host: &Host,
    volumes: &Volumes,
    probe: &Probe,
    before: &[MetadataBlocks],
) -> Vec<MetadataBlocks> {
    let used_on = |(volume, format): (_, &dyn DeviceMetadata)| {
        let (device, MetadataBlocks { file_system, mut pages }) = cached_on(host, volume)?;
        for earlier in before.iter().filter(|blocks| blocks.file_system == file_system) {
            pages = pages.minus(&earlier.pages);
        }
        // The probe sees only the blocks that replay loaded. Those that the file system read by
        // itself never show in `mincore`, and so all count as used.
        let unused = probe.sample(&device, &pages).ok()?.unused;
        let pages = pages.minus(&unused).minus(&format.journal_pages(&device)?);
        if pages.is_empty() || pages.count() > MAX_USED {
            return None;
        }
        Some(MetadataBlocks { file_system, pages })
    };
    volumes.with_metadata().into_iter().filter_map(used_on).collect()
}

pub(super) fn can_record(host: &Host, volume: &Volume) -> bool {
    let device = volume.device.as_ref().filter(|_| volume.metadata_format.is_some());
    let file = device.and_then(|device| device.open(&host.kernel, OFlags::empty()).ok());
    file.is_some_and(|file| cached_pages(file.as_fd(), PageRange::up_to(Pages::ONE)).is_ok())
}

/// The volume's block device, and the pages of it that are cached.
fn cached_on(host: &Host, volume: &Arc<Volume>) -> Option<(File, MetadataBlocks)> {
    let file_system = Resolver::new(host).file_system(volume).ok()?;
    let device = volume.device.as_ref()?;
    let file = device.open(&host.kernel, OFlags::empty()).ok()?;
    let all = PageRange::up_to(device.size.pages_floor());
    if cached_pages(file.as_fd(), all).ok()? > MAX_CACHED {
        return None;
    }
    let mut pages = PageSet::default();
    bisect(&file, all, &mut pages).ok()?;
    Some((file, MetadataBlocks { file_system, pages }))
}

/// `cachestat` only gives a count, so a range is halved until each part is either wholly cached or
/// not cached at all.
fn bisect(device: &File, pages: PageRange, cached: &mut PageSet) -> io::Result<()> {
    let count = cached_pages(device.as_fd(), pages)?;
    if count == Pages::ZERO {
        return Ok(());
    }
    if count >= pages.len() || pages.len() <= machine_page() {
        cached.push(pages);
        return Ok(());
    }
    let middle = pages.start + Pages(pages.len().0.next_power_of_two() / 2);
    bisect(device, PageRange::new(pages.start, middle), cached)?;
    bisect(device, PageRange::new(middle, pages.end), cached)
}
