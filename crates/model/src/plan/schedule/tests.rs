use crate::plan::PhaseStarts;
use crate::plan::cost::{Class, Model};
use crate::plan::merge::merge;
use crate::plan::pages::PageSet;
use crate::plan::placement::{Extent, Placement, Stamp};
use crate::plan::schedule::{Location, Read, Splitter, finish_times, head_start, order_by_use};
use crate::plan::span::Moment;
use crate::testing::{each_page, one_phase, page_set, seeded, traced, traces_of};
use crate::units::{DiskAddr, Millis, PageRange, Pages};
use proptest::prelude::*;

pub const CARD: Model =
    Model { class: Class::Flash, bytes_per_s: 23e6, request_s: 5e-4, latency_s: 7e-4 };

fn read(file: usize, pages: u64, address: u64, due_ms: u64) -> Read {
    let time = Moment { phase: 0, ms: Millis(due_ms.try_into().unwrap()) };
    Read { pages: (0..pages).into(), time, info: Location { file, address: DiskAddr(address) } }
}

fn reads() -> impl Strategy<Value = Vec<Read>> {
    prop::collection::vec((0..1u64 << 32, 1..64u64, 0..2000u64), 0..120).prop_map(|reads| {
        let reads = reads.into_iter().enumerate();
        reads.map(|(file, (address, pages, due_ms))| read(file, pages, address, due_ms)).collect()
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn reads_cover_what_is_wanted_once_and_never_what_is_forbidden(
        wanted in page_set(), forbidden in page_set(), max_gap in 0..20u64, max_request in 1..40u64
    ) {
        let plan = merge(&traces_of(&[one_phase(vec![traced("/a", &wanted, 0)])]));
        let extents = vec![Extent { pages: (10..70).into(), address: DiskAddr(1 << 30) }, Extent { pages: (70..150).into(), address: DiskAddr(0) }];
        let placement = Placement { stamp: Stamp::default(), extents };
        let (max_gap, max_request) = (Pages(max_gap), Pages(max_request));
        let phase_starts = &PhaseStarts(vec![Millis::ZERO]);
        let splitter = Splitter { max_gap, max_request, partition_start: DiskAddr(0), phase_starts };
        let reads = splitter.reads((0, &plan.files[0]), Some(&placement), &wanted, &forbidden);
        let covered: PageSet = reads.iter().collect();
        prop_assert_eq!(covered.count(), reads.iter().map(|read| read.pages.len()).sum::<Pages>());
        prop_assert!(wanted.minus(&forbidden).minus(&covered).is_empty());
        prop_assert!(covered.minus(&wanted.bridged(max_gap).minus(&forbidden)).is_empty());
        for Read { pages, info, .. } in reads {
            prop_assert!(pages.len() <= max_request && !(pages.start.0 < 70 && pages.end.0 > 70));
            if (70..150).contains(&pages.start.0) {
                prop_assert_eq!(info.address.0, (pages.start.0 - 70) * 4096);
            }
        }
    }

    #[test]
    fn every_slice_is_in_disk_order_and_no_read_is_lost(mut reads in reads(), seeks: bool) {
        let slices = order_by_use(&mut reads, &if seeks { Model::typical(Class::Hdd) } else { CARD });
        let turns = reads.windows(2).filter(|pair| pair[1].info.address < pair[0].info.address).count();
        prop_assert!(turns < slices.max(1));
        let files: PageSet = reads.iter().map(|read| PageRange::single(Pages(read.info.file as u64))).collect();
        prop_assert_eq!(each_page(&files).len(), reads.len());
    }

    #[test]
    fn after_its_head_start_a_boot_never_catches_up_with_replay(mut reads in reads()) {
        // Sampled times are early, so on a card the boot is taken to be a fifth slower than they say.
        let slowness = 1.2 + 1e-9;
        order_by_use(&mut reads, &CARD);
        let times: Vec<f64> = finish_times(reads.iter(), &CARD).collect();
        let held = head_start(&reads, &CARD, 0, Millis::ZERO);
        let released_by = times.get(held).copied().unwrap_or(f64::INFINITY);
        for (read, time) in reads.iter().zip(times) {
            prop_assert!(time <= released_by + slowness * read.time.ms.as_secs_f64());
        }
    }
}

#[test]
fn a_fast_disk_does_not_hold_the_boot_and_a_slow_one_holds_it_for_most_of_the_plan() {
    let read = |step: u64| read(0, 32, step << 20, 10 + step);
    let reads: Vec<_> = (0..1000).map(read).collect();
    assert_eq!(head_start(&reads, &Model::typical(Class::Flash), 0, Millis::ZERO), 0);
    assert!((800..950).contains(&head_start(&reads, &CARD, 0, Millis::ZERO)));
}

#[test]
fn a_spinning_disk_that_only_streams_lets_the_boot_go_on_sooner() {
    let held = |stride: u64| {
        let read = |step: u64| read(0, 250, step * stride * 4096, step * 4);
        head_start(
            &(0..200).map(read).collect::<Vec<_>>(),
            &Model::typical(Class::Hdd),
            0,
            Millis::ZERO,
        )
    };
    // The disk takes 2 s for what the boot uses in 0.8 s.
    assert!((40..50).contains(&held(250)) && (100..110).contains(&held(251)));
}

#[test]
fn a_spinning_disk_takes_a_second_sweep_only_for_pages_that_are_needed_much_later() {
    let sweeps = |later_ms| {
        let read = |at: u64| read(0, 32, at << 20, at % 2 * later_ms);
        order_by_use(&mut (0..320).map(read).collect::<Vec<_>>(), &Model::typical(Class::Hdd))
    };
    assert_eq!([sweeps(0), sweeps(5000)], [1, 2]);
}

#[test]
fn neighbours_stay_one_request_though_their_times_of_use_have_drifted() {
    let read = |step: u64| read(step as usize, 2, step * 2 * 4096, step + step * 37 % 100);
    let mut reads: Vec<_> = (0..2000).map(read).collect();
    order_by_use(&mut reads, &CARD);
    assert_eq!(
        reads.windows(2).filter(|pair| pair[1].info.file != pair[0].info.file + 1).count(),
        0
    );
}
