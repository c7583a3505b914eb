//! Runs of `reorder` that end at their time limit, on a disk that is only numbers.

use crate::reorder::layout::{Piece, PieceInfo, Placed, Proposal, estimate};
use crate::reorder::spare::SpareIndex;
use crate::reorder::{batches, layout};
use engine::store::Regions;
use engine::store::envelope::{Format, seal, unseal};
use model::plan::cost::{Class, Model};
use model::plan::pages::PageSet;
use model::testing::seeded;
use model::units::{Bytes, DiskAddr, Millis, PageRange, Pages};
use proptest::prelude::*;

const FILE_SYSTEM: u64 = 7;

/// Rows of up to `row` pieces with gaps between them, used in any order. A file has two pieces.
fn scattered(seed: u64, count: usize, row: usize) -> Vec<Piece> {
    let (mut random, mut next) = (kit::random(seed), Pages(1000));
    let piece = |number: usize| {
        if random(row) == 0 {
            next += Pages(200 + random(5000) as u64);
        }
        let pages =
            PageRange::with_len(Pages(number as u64 % 2 * 100), Pages(1 + random(12) as u64));
        let address = DiskAddr(next.bytes().0);
        next += pages.len();
        let plan = usize::from(number > count * 3 / 4);
        let info = PieceInfo { file: number / 2, address, plan, is_movable: true };
        Piece { pages, time: Millis(random(100_000) as u32), info }
    };
    (0..count).map(piece).collect()
}

/// One run that has time for this many batches. False if it declines.
fn run(pieces: &mut [Piece], regions: &mut Regions, model: &Model, time: usize) -> bool {
    let proposal = Proposal::new(pieces, regions, FILE_SYSTEM, model);
    let start = pieces.iter().map(|piece| piece.device_pages().end).max().unwrap() + Pages(5000);
    let address_of = |slot: Pages| DiskAddr((start + slot).bytes().0);
    let whole = vec![Bytes::ZERO; pieces.len()];
    let batches = batches::limited(pieces, &proposal, &whole, &address_of, model);
    if !proposal.is_worthwhile() || batches.is_empty() {
        return false;
    }
    let region = PageSet::from(PageRange::with_len(start, proposal.pages));
    layout::begin_run(regions, FILE_SYSTEM, pieces, &proposal.moves, &region);
    let done = (time..batches.len()).find(|&at| batches[at].may_wait).unwrap_or(batches.len());
    for &(index, slot) in batches[..done].iter().flat_map(|batch| &batch.moves) {
        pieces[index].info.address = address_of(slot);
    }
    if done == batches.len() {
        layout::finish_run(regions, FILE_SYSTEM, &region);
    }
    true
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, ..seeded() })]

    #[test]
    fn every_limited_run_gains_and_they_end_a_jump_a_run_from_a_whole_one(
        seed: u64, count in 600..2500usize, row in 1..40usize, time in 1..4usize, is_card: bool,
    ) {
        let model = if is_card { Model::CARD } else { Model::typical(Class::Hdd) };
        let (mut pieces, mut regions) = (scattered(seed, count, row), Regions::default());
        let (mut before, mut runs) = (estimate(pieces.clone(), &model), 0);
        let is_worthwhile = Proposal::new(&pieces, &regions, FILE_SYSTEM, &model).is_worthwhile();
        while run(&mut pieces, &mut regions, &model, time) {
            let after = estimate(pieces.clone(), &model);
            prop_assert!(after.seconds < before.seconds && after.jumps <= before.jumps);
            (before, runs) = (after, runs + 1);
            prop_assert!(runs <= count.div_ceil(192));
        }
        prop_assert_eq!(runs > 0, is_worthwhile);
        prop_assert!(runs == 0 || before.jumps <= runs as u64 + 1, "{:?} after {}", before, runs);
    }

    #[test]
    fn limited_runs_lay_lone_pieces_in_the_order_of_a_whole_run(seed: u64, time in 1..4usize) {
        let model = Model::typical(Class::Hdd);
        let (mut pieces, mut regions) = (scattered(seed, 1000, 1), Regions::default());
        let order = Proposal::new(&pieces, &regions, FILE_SYSTEM, &model).moves;
        while run(&mut pieces, &mut regions, &model, time) {}
        // To move a last lone piece would only exchange one jump for another.
        prop_assert!(order[..999].is_sorted_by_key(|&index| pieces[index].info.address));
    }
}

#[test]
fn version_1_of_a_spare_copys_index() {
    let bytes = include_bytes!("../../tests/samples/1/spare.index");
    let index: SpareIndex = unseal(bytes).unwrap();
    assert!(SpareIndex::VERSION != 1 || seal(&index).unwrap() == bytes, "its layout has changed");
    let file = index.files.iter().find(|file| file.path.to_text() == "/files/3/3").unwrap();
    assert_eq!((file.stamp.size.0, file.pages.count().0), (409_723, 10));
    assert_eq!((index.files.len(), index.blocks.count().0), (60, 1200));
}
