//! Where the plan lies on each file system.

use model::plan::Plan;
use model::plan::path::FilePath;
use model::plan::span::{Span, overlapping};
use model::units::{DiskAddr, to_usize};
use serde::Serialize;
use std::collections::BTreeMap;

/// A map divides a file system into this many cells of equal size.
const CELLS: u64 = 240;

#[derive(Serialize)]
pub(crate) struct FileSystemMap {
    mount_point: String,
    /// The address at which the last planned page ends.
    end: u64,
    /// The number of contiguous ranges.
    pieces: usize,
    /// For each phase, the planned bytes in each cell.
    phases: Vec<Vec<u64>>,
}

/// Planned pages that are contiguous on the disk: the phase of their first use, and their address.
type MapRange = Span<u8, DiskAddr>;

fn end_of(range: &MapRange) -> u64 {
    (range.info + range.pages.bytes()).0
}

/// A map of each file system on which the plan knows any addresses.
pub(crate) fn maps(plan: &Plan, mount_points: &[&FilePath]) -> Vec<FileSystemMap> {
    let root = FilePath::root();
    let mut by_mount: BTreeMap<&FilePath, Vec<MapRange>> = BTreeMap::new();
    for file in &plan.files {
        let Some(placement) = &file.placement else { continue };
        // Of the mount points above a file, the deepest one sorts last.
        let above = mount_points.iter().filter(|point| file.path.below(point.as_bytes()).is_some());
        let mount_point = above.copied().max().unwrap_or(&root);
        for extent in &placement.extents {
            for span in overlapping(&file.spans, extent.pages) {
                let pages = span.pages.intersection(extent.pages);
                let (address, phase) = (extent.address_of(pages.start), span.time.phase);
                by_mount.entry(mount_point).or_default().push(MapRange {
                    pages,
                    time: phase,
                    info: address,
                });
            }
        }
    }
    by_mount
        .iter()
        .map(|(mount_point, ranges)| FileSystemMap::of(mount_point, ranges, plan.phases.len()))
        .collect()
}

impl FileSystemMap {
    fn of(mount_point: &FilePath, ranges: &[MapRange], phase_count: usize) -> Self {
        let end = ranges.iter().map(end_of).max().unwrap_or(0);
        let cell_size = end.div_ceil(CELLS).max(1);
        let mut phases = vec![vec![0_u64; to_usize(CELLS)]; phase_count];
        for range in ranges {
            let mut address = range.info.0;
            while address < end_of(range) {
                let cell = address / cell_size;
                let next = (cell + 1).saturating_mul(cell_size).min(end_of(range));
                let bytes = &mut phases[usize::from(range.time)][to_usize(cell)];
                *bytes = bytes.saturating_add(next - address);
                address = next;
            }
        }
        Self { mount_point: mount_point.to_string(), end, pieces: ranges.len(), phases }
    }
}
