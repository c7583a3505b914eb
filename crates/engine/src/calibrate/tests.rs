use crate::calibrate::fault_records::FaultTracker;
use crate::calibrate::judge::{self, Observation};
use crate::calibrate::narrow::{Doubt, add_trials};
use model::plan::cost::{Class, Model};
use model::plan::merge::merge;
use model::plan::pages::PageSet;
use model::plan::trace::Traces;
use model::plan::{FileKind, Plan};
use model::testing::{each_page, one_phase, page_set, path, ranges, seeded, traced, traces_of};
use model::units::{Bytes, PageRange, Pages};
use proptest::prelude::*;
use std::collections::{BTreeMap, BTreeSet};

fn set_of(pages: impl IntoIterator<Item = u64>) -> PageSet {
    pages.into_iter().map(|page| PageRange::single(Pages(page))).collect()
}

fn windows_of(pages: &PageSet) -> PageSet {
    each_page(pages).into_iter().map(|page| PageRange::from(page & !15..(page | 15) + 1)).collect()
}

/// Learns from one run as a session does, and returns the next plan.
fn learn(traces: &mut Traces, seen: Observation, model: Model) -> Plan {
    let mut file = traced("/a", &seen.used, 0);
    file.kind = FileKind::Mapped;
    judge::note(traces, &path("/a"), &Observation { size: Bytes(1), was_replayed: true, ..seen });
    traces.add(one_phase(vec![file]));
    judge::forget_untraced(traces);
    let mut plan = merge(traces);
    judge::apply(traces, &mut plan);
    add_trials(&mut plan, traces, |_| Some((model, Pages(32))));
    plan
}

/// Runs under lockdown, where each window's first fault is known, and so is each miss.
/// Returns for each the pages that it loaded, and the ranges that it missed.
fn runs_with_trials(needed: &PageSet, model: Model, runs: usize) -> Vec<(u64, usize)> {
    let mut firsts = each_page(needed).into_iter().collect::<Vec<_>>();
    firsts.dedup_by_key(|page| *page / 16);
    let (mut traces, firsts) = (Traces::default(), set_of(firsts));
    let first = Observation {
        used: windows_of(needed),
        touched: Some(firsts.clone()),
        ..Default::default()
    };
    let mut plan = learn(&mut traces, first, model);
    let run = |_| {
        let file = &plan.files[0];
        let loaded = file.pages().minus(&file.withheld);
        let missed = needed.minus(&loaded);
        let mut named = each_page(&missed).into_iter().collect::<Vec<_>>();
        named.dedup_by_key(|page| *page / 16);
        let figures = (loaded.count().0, named.len());
        let seen = Observation {
            used: loaded.intersection(&windows_of(needed)).union(&windows_of(&missed)),
            touched: Some(firsts.union(&set_of(named))),
            on_trial: file.withheld.clone(),
            ..Observation::default()
        };
        plan = learn(&mut traces, seen, model);
        figures
    };
    (0..runs).map(run).collect()
}

#[test]
fn no_trial_is_made_where_a_miss_would_read_megabytes() {
    let touched = set_of((0..3000).map(|step| step * 67));
    let seen =
        Observation { used: windows_of(&touched), touched: Some(touched), ..Default::default() };
    let mut traces = Traces::default();
    let mut plan = learn(&mut traces, seen, Model::CARD);
    assert!(!plan.files[0].withheld.is_empty());
    plan.files[0].withheld = PageSet::default();
    // That is what btrfs reads around a fault.
    add_trials(&mut plan, &traces, |_| Some((Model::CARD, Bytes::mib(4).pages_floor())));
    assert!(plan.files[0].withheld.is_empty());
}

#[test]
fn trials_narrow_a_sparse_file_at_once_and_soon_leave_a_dense_one_alone() {
    let sparse = runs_with_trials(&set_of((0..3000).map(|step| step * 67)), Model::CARD, 3);
    assert!(sparse[0].0 > 45_000 && sparse[2].0 < 2 * 3000, "{sparse:?}");
    assert!(sparse.iter().all(|(_, misses)| *misses == 0), "{sparse:?}");

    let dense = set_of((0..3000).flat_map(|step| [0, 5, 10, 15].map(|page| step * 64 + page)));
    let misses: Vec<_> = runs_with_trials(&dense, Model::CARD, 5).iter().map(|run| run.1).collect();
    assert!((1..=32).contains(&misses[0]) && misses[1..] == [0; 4], "{misses:?}");
}

#[test]
fn nothing_is_withheld_where_a_miss_costs_a_seek() {
    let runs =
        runs_with_trials(&set_of((0..3000).map(|step| step * 67)), Model::typical(Class::Hdd), 3);
    assert_eq!(runs, [(48_000, 0); 3]);
}

#[test]
fn an_exact_run_is_wanted_once_and_only_where_bytes_cost_time() {
    let needed = set_of((0..3000).map(|step| step * 7));
    let doubt = |plan: &Plan, bytes_per_s| {
        let mut doubt = Doubt::default();
        doubt.add(plan.files.iter(), &Model { bytes_per_s, ..Model::CARD });
        doubt.bytes_cost_time() && doubt.is_worth_an_exact_run()
    };
    let mut traces = Traces::default();
    let wide = Observation { used: windows_of(&needed), ..Observation::default() };
    let plan = learn(&mut traces, wide, Model::CARD);
    assert_eq!([23e6, 125e6, 520e6].map(|rate| doubt(&plan, rate)), [true, true, false]);
    let exact =
        Observation { used: needed.clone(), touched: Some(needed.clone()), ..Default::default() };
    let plan = learn(&mut traces, exact, Model::CARD);
    assert_eq!(plan.files[0].pages(), needed);
    assert!(!doubt(&plan, 23e6));
}

#[test]
fn a_boot_without_replay_does_not_widen_the_plan_again() {
    let mut traces = traces_of(&[one_phase(vec![traced("/a", &(0..16).into(), 0)])]);
    let exact =
        Observation { used: (4..6).into(), touched: Some((4..6).into()), ..Default::default() };
    learn(&mut traces, exact, Model::CARD);
    let control = Observation { size: Bytes(1), used: (0..16).into(), ..Observation::default() };
    judge::note(&mut traces, &path("/a"), &control);
    let mut plan = merge(&traces);
    judge::apply(&traces, &mut plan);
    assert_eq!(ranges(&plan.files[0].pages()), [4..6]);
}

/// A record as the kernel writes it. Each pair of 32-bit fields is one word here.
fn record(kind: u32, misc: u16, words: &[u64]) -> Vec<u8> {
    let size = (8 + 8 * words.len()) as u16;
    let header = [&kind.to_ne_bytes()[..], &misc.to_ne_bytes(), &size.to_ne_bytes()].concat();
    header.into_iter().chain(words.iter().flat_map(|word| word.to_ne_bytes())).collect()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_exact_run_keeps_all_that_it_touched_and_all_that_lies_far_from_that(
        earlier in page_set(), touched in page_set()
    ) {
        let mut traces = traces_of(&[one_phase(vec![traced("/a", &earlier, 0)])]);
        let seen = Observation { used: touched.clone(), touched: Some(touched.clone()), ..Default::default() };
        let plan = learn(&mut traces, seen, Model::CARD);
        let touched = each_page(&touched);
        let mut expected = each_page(&earlier);
        expected.retain(|page| touched.iter().all(|near| near.abs_diff(*page) > 15));
        prop_assert_eq!(plan.check(), Ok(()));
        prop_assert_eq!(each_page(&plan.files[0].pages()), &expected | &touched);
    }

    #[test]
    fn a_fault_names_the_page_that_is_mapped_there_whatever_order_the_records_come_in(
        steps in prop::collection::vec((0..9u8, 1..4u64, 0..24u64, 1..10u64, 0..4u64), 0..80)
    ) {
        // For each process, the inode and the page at each address.
        let mut spaces = BTreeMap::<u64, BTreeMap<u64, (u64, u64)>>::new();
        let (mut expected, mut records) = (BTreeSet::new(), Vec::new());
        for (time, (action, pid, at, count, inode)) in (0..).zip(steps) {
            let ids = pid | pid << 32;
            records.push(match action {
                0..3 => {
                    spaces.entry(pid).or_default().extend((0..count).map(|n| (at + n, (inode, time + n))));
                    record(10, 0, &[ids, at << 12, count << 12, time << 12, 8, inode, 0, 0, 0, ids, time])
                }
                3 => {
                    let child = pid % 3 + 1;
                    spaces.insert(child, spaces.get(&pid).cloned().unwrap_or_default());
                    record(7, 0, &[child | pid << 32, child | pid << 32, time, ids, time])
                }
                4 => {
                    spaces.remove(&pid);
                    record(3, 1 << 13, &[ids, 0, ids, time])
                }
                _ => {
                    let mapped = spaces.get(&pid).and_then(|space| space.get(&at));
                    expected.extend(mapped.filter(|(inode, _)| *inode != 0));
                    record(9, 0, &[ids, time, at << 12 | count])
                }
            });
        }
        records.reverse();
        let mut tracker = FaultTracker::new(99);
        tracker.add(&records.concat());
        let mut found = BTreeSet::new();
        for ((device, inode), pages) in tracker.into_pages(Pages::ONE) {
            prop_assert_eq!(device, (8, 0));
            found.extend(each_page(&pages).into_iter().map(|page| (inode, page)));
        }
        prop_assert_eq!(found, expected);
    }
}

#[test]
fn mappings_are_followed_up_to_a_limit() {
    let mmap = |n: u64| record(10, 0, &[7, n * 8192, 4096, 0, 8, 5, 0, n]);
    let mut tracker = FaultTracker::new(1);
    tracker.add(&(0..400_000).flat_map(mmap).collect::<Vec<_>>());
    assert!(!tracker.is_full());
    tracker.add(&(400_000..510_000).flat_map(mmap).collect::<Vec<_>>());
    assert!(tracker.is_full());
}

#[test]
fn pages_that_did_not_come_back_leave_the_plan_until_they_do() {
    let mut traces = traces_of(&[one_phase(vec![traced("/a", &(0..16).into(), 0)])]);
    let mut boot = |size, on_trial: PageSet, used: PageSet| {
        let seen = Observation {
            size: Bytes(size),
            on_trial,
            used: used.clone(),
            was_replayed: true,
            ..Observation::default()
        };
        judge::note(&mut traces, &path("/a"), &seen);
        traces.add(one_phase(vec![traced("/a", &used, 0)]));
        let mut plan = merge(&traces);
        judge::apply(&traces, &mut plan);
        ranges(&plan.files[0].pages())
    };
    assert_eq!(boot(99, (0..16).into(), (0..4).into()), [0..4]);
    // The file has been replaced, so nothing is known of it any more.
    assert_eq!(boot(77, PageSet::default(), (0..4).into()), [0..16]);
    assert_eq!(boot(77, (0..16).into(), (0..4).into()), [0..4]);
    assert_eq!(boot(77, PageSet::default(), (0..6).into()), [0..6]);
}
