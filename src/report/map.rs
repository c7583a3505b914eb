//! Where the plan lies on each file system.

use crate::plan::Plan;
use crate::plan::pages::PAGE_BYTES;
use crate::plan::path::FilePath;
use serde::Serialize;
use std::collections::BTreeMap;

const CELLS: u64 = 240;

#[derive(Serialize)]
pub struct Strip {
    mount_point: String,
    /// The address at which the last planned page ends.
    end: u64,
    pieces: usize,
    /// For each phase, the planned bytes in each of `CELLS` equal stretches.
    phases: Vec<Vec<u64>>,
}

struct Piece {
    address: u64,
    bytes: u64,
    phase: u8,
}

pub fn strips(plan: &Plan, mount_points: &[&FilePath]) -> Vec<Strip> {
    let root = FilePath::root();
    let mut pieces: BTreeMap<&FilePath, Vec<Piece>> = BTreeMap::new();
    for file in &plan.files {
        let above = mount_points.iter().filter(|point| file.path.below(point.as_bytes()).is_some());
        let point = above.copied().max().unwrap_or(&root);
        for extent in file.placement.iter().flat_map(|placement| &placement.extents) {
            let found = file.spans_in(&extent.pages).iter().map(|span| {
                let first = span.pages.start.max(extent.pages.start);
                Piece {
                    address: extent
                        .address
                        .saturating_add((first - extent.pages.start) * PAGE_BYTES),
                    bytes: (span.pages.end.min(extent.pages.end) - first) * PAGE_BYTES,
                    phase: span.first_use.phase,
                }
            });
            pieces.entry(point).or_default().extend(found);
        }
    }
    pieces.retain(|_, pieces| !pieces.is_empty());
    pieces.iter().map(|(point, pieces)| strip(point, pieces, plan.phases.len())).collect()
}

fn strip(point: &FilePath, pieces: &[Piece], phase_count: usize) -> Strip {
    let end_of = |piece: &Piece| piece.address.saturating_add(piece.bytes);
    let end = pieces.iter().map(end_of).max().unwrap_or(0);
    let width = end.div_ceil(CELLS).max(1);
    let mut phases = vec![vec![0; CELLS as usize]; phase_count];
    for piece in pieces {
        let mut at = piece.address;
        while at < end_of(piece) {
            let next = (at / width + 1).saturating_mul(width).min(end_of(piece));
            let cell: &mut u64 = &mut phases[usize::from(piece.phase)][(at / width) as usize];
            *cell = cell.saturating_add(next - at);
            at = next;
        }
    }
    Strip { mount_point: point.to_string(), end, pieces: pieces.len(), phases }
}
