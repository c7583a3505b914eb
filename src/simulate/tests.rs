use crate::simulate::policy::Replacement::{self, *};
use crate::simulate::readahead::{ReadaheadKind, ReadaheadTuning};
use crate::simulate::{CacheConfig, CacheCounts, simulate, sweep};
use model::plan::cost::Model;
use model::plan::merge::merge;
use model::testing::{one_phase, seeded, traced, traces_of};
use model::units::{Bytes, Pages};
use proptest::collection::vec;
use proptest::prelude::*;
use std::fmt::Write;
use std::io::Cursor;

const POLICIES: [Replacement; 6] = [Lru, Fifo, Clock, TwoQueues, Arc, Opt];
const READAHEADS: [ReadaheadKind; 4] =
    [ReadaheadKind::None, ReadaheadKind::Classic, ReadaheadKind::Context, ReadaheadKind::Predictor];
const TUNING: ReadaheadTuning =
    ReadaheadTuning { min_pages: Pages(4), max_pages: Pages(32), ratio: 50, hit_rate: 2, depth: 5 };

pub fn config(cache_pages: u64, replacement: Replacement, readahead: ReadaheadKind) -> CacheConfig {
    CacheConfig { capacity: Pages(cache_pages), replacement, readahead, tuning: TUNING }
}

pub fn run(log: &(impl AsRef<[u8]> + ?Sized), config: CacheConfig) -> anyhow::Result<CacheCounts> {
    Ok(simulate(Cursor::new(log), &[config], &Model::CARD, None)?.counts[0])
}

/// Reads of one page each, given as process, file and page.
fn log_of(reads: impl IntoIterator<Item = (u64, u64, u64)>) -> String {
    let mut log = String::from("op,pid,ino,page\n");
    for (pid, file, page) in reads {
        writeln!(log, "read,{pid},{file},{page}").unwrap();
    }
    log
}

fn misses(pages: &[u64], cache_pages: u64, replacement: Replacement) -> u64 {
    let log = log_of(pages.iter().map(|&page| (1, 1, page)));
    run(&log, config(cache_pages, replacement, ReadaheadKind::None)).unwrap().misses
}

fn classic_and_context(log: &str, cache_pages: u64) -> [CacheCounts; 2] {
    let both = [ReadaheadKind::Classic, ReadaheadKind::Context]
        .map(|kind| run(log, config(cache_pages, Lru, kind)).unwrap());
    println!("{both:#?}");
    both
}

#[test]
fn the_textbooks_reference_string() {
    let pages = [7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1];
    assert_eq!([Fifo, Lru, Opt].map(|policy| misses(&pages, 3, policy)), [15, 12, 9]);
}

#[test]
fn beladys_anomaly() {
    let pages = [1, 2, 3, 4, 1, 2, 5, 1, 2, 3, 4, 5];
    assert_eq!([3, 4].map(|size| misses(&pages, size, Fifo)), [9, 10]);
    assert_eq!([3, 4].map(|size| misses(&pages, size, Lru)), [10, 8]);
    assert_eq!([3, 4].map(|size| misses(&pages, size, Opt)), [7, 6]);
}

#[test]
fn clock_spares_a_page_that_was_used_again() {
    assert_eq!([Fifo, Clock].map(|policy| misses(&[1, 2, 3, 1, 4, 1], 3, policy)), [5, 4]);
}

#[test]
fn two_queues_and_arc_keep_their_hot_pages_through_a_scan() {
    let hot = || (0..10).collect::<Vec<u64>>();
    let before = [hot(), hot(), (100..140).collect(), hot(), (200..1000).collect()].concat();
    let after = [before.clone(), hot()].concat();
    let lost = |policy| misses(&after, 40, policy) - misses(&before, 40, policy);
    assert_eq!([Lru, TwoQueues, Arc].map(lost), [10, 0, 0]);
}

#[test]
fn only_reads_faults_and_writes_are_accesses_and_a_punch_drops_pages() {
    let log = "op,ino,page,count\nreadahead,1,0,8\nread,1,0,4\nevict,1,0,4\nfault,1,0,1\n\
               write,1,4,2\npunch,1,2,68719476736\nread,1,0,6\n";
    let counts = run(log, config(100, Lru, ReadaheadKind::None)).unwrap();
    assert_eq!((counts.accesses, counts.misses, counts.read_bytes), (13, 10, Bytes(8 * 4096)));
}

#[test]
fn a_fault_around_window_is_one_access_and_tells_how_long_the_file_is() {
    let log = "op,ino,page,count\nfault,1,0,16\n";
    for policy in POLICIES {
        let counts = run(log, config(100, policy, ReadaheadKind::None)).unwrap();
        assert_eq!((counts.accesses, counts.misses, counts.read_bytes), (1, 1, Bytes(4096)));
    }
    let counts = run(log, config(100, Lru, ReadaheadKind::Context)).unwrap();
    assert_eq!((counts.misses, counts.read_bytes), (1, Bytes(16 * 4096)));
}

#[test]
fn on_one_stream_both_readaheads_do_well() {
    let [classic, context] = classic_and_context(&log_of((0..8000).map(|page| (1, 1, page))), 4096);
    for counts in [classic, context] {
        assert!(counts.requests < 270 && counts.misses < 10 && counts.wasted_bytes == Bytes(0));
    }
}

#[test]
fn context_needs_far_fewer_requests_on_interleaved_reopened_sparse_and_mixed_streams() {
    let interleaved = log_of((0..8000).map(|step| (1, 1, step % 4 * 10_000 + step / 4)));
    let reopened = log_of((0..8000).map(|step| (step, 1, step)));
    let sparse = log_of((0..8000).map(|step| (1, 1, step % 2 * 100_000 + step / 2 * 2)));
    let mixed =
        log_of((0..8000).map(|step| {
            (1, 1, if step % 8 == 7 { 100_000 + step * 7919 } else { step - step / 8 })
        }));
    for (log, times) in [(interleaved, 10), (reopened, 10), (sparse, 10), (mixed, 2)] {
        let [classic, context] = classic_and_context(&log, 4096);
        assert!(context.requests * times < classic.requests);
    }
}

#[test]
fn context_avoids_thrashing_with_many_slow_streams_in_little_memory() {
    let log = log_of((0..100_000).map(|step| (step % 100, step % 100, step / 100)));
    let [classic, context] = classic_and_context(&log, 2000);
    assert!(classic.evicted_before_use > 20_000);
    assert!(context.evicted_before_use * 20 < classic.evicted_before_use);
    assert!(context.misses * 2 < classic.misses && context.read_bytes < classic.read_bytes);
}

#[test]
fn the_predictor_learns_an_order_that_no_window_can() {
    let log = log_of((0..5000).map(|step| (1, step % 500, 40 + step % 500 * 7919 % 1000)));
    let misses = |kind| run(&log, config(200, Lru, kind)).unwrap().misses;
    assert_eq!(misses(ReadaheadKind::Context), 5000);
    assert!(misses(ReadaheadKind::Predictor) < 600);
}

#[test]
fn a_plan_turns_misses_into_hits_and_its_unused_pages_are_waste() {
    let files = vec![traced("/a,b", &(50..60).into(), 0), traced("/gone", &(0..5).into(), 0)];
    let plan = merge(&traces_of(&[one_phase(files)]));
    let log = Cursor::new("op,ino,page,count,path\nread,1,50,10,/a\\x2cb\nread,2,7,1,/other\n");
    let counts = simulate(log, &[config(100, Lru, ReadaheadKind::Plan)], &Model::CARD, Some(&plan))
        .unwrap()
        .counts[0];
    assert_eq!((counts.misses, counts.requests, counts.wasted_bytes), (1, 3, Bytes(5 * 4096)));
}

#[test]
fn a_planned_file_is_found_however_its_name_is_spelt_and_not_taken_for_another() {
    let names = ["/a", "/a ", "/b,c", "/d\\x41"];
    let files = (0..).zip(names).map(|(at, name)| traced(name, &(at..at + 1).into(), 0));
    let plan = merge(&traces_of(&[one_phase(files.collect())]));
    let misses = |cell: &str, page| {
        let log = Cursor::new(format!("op,ino,page,path\nread,1,{page},{cell}\n"));
        let configs = [config(100, Lru, ReadaheadKind::Plan)];
        simulate(log, &configs, &Model::CARD, Some(&plan)).unwrap().counts[0].misses
    };
    for (cell, planned_page) in [
        ("/a", 0),
        ("/a ", 1),
        ("\"/a \"", 1),
        ("/a\\x20", 1),
        (" /a\\x20 ", 1),
        ("\"/b,c\"", 2),
        (" /b\\x2Cc ", 2),
        ("/d\\x5cx41", 3),
    ] {
        let hits: Vec<u64> = (0..4).filter(|&page| misses(cell, page) == 0).collect();
        assert_eq!(hits, [planned_page], "{cell:?}");
    }
    let nameless = Cursor::new("op,ino,page\nread,1,0\n");
    let configs = [config(100, Lru, ReadaheadKind::Plan)];
    let refusal = simulate(nameless, &configs, &Model::CARD, Some(&plan)).err().unwrap();
    assert!(refusal.to_string().contains("no column `path`"), "{refusal}");
}

#[test]
fn a_sweep_recommends_the_least_memory_that_holds_the_loop() {
    let log = log_of((0..3000).map(|step| (1, 1, step % 300)));
    let configs = [100, 200, 400, 800].map(|pages| config(pages, Lru, ReadaheadKind::Context));
    let result = simulate(Cursor::new(log), &configs, &Model::CARD, None).unwrap();
    assert_eq!(sweep::recommend(&configs, &result.counts), Some(2));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_optimum_is_never_beaten_and_a_cache_that_holds_all_misses_each_page_once(
        pages in vec(0..25u64, 1..200),
        size in 1..12u64,
    ) {
        let distinct = pages.iter().collect::<std::collections::BTreeSet<_>>().len() as u64;
        let optimum = misses(&pages, size, Opt);
        prop_assert!(optimum >= distinct);
        for policy in POLICIES {
            prop_assert!(misses(&pages, size, policy) >= optimum);
            prop_assert_eq!(misses(&pages, 25, policy), distinct);
        }
        prop_assert!(misses(&pages, size + 1, Lru) <= misses(&pages, size, Lru));
    }

    #[test]
    fn in_ample_memory_a_read_misses_just_what_is_new_or_was_punched(
        rows in vec((any::<bool>(), 0..2u64, 0..40u64, 0..30u64), 1..60),
    ) {
        let mut log = String::from("op,ino,page,count\nread,9,0,1\n");
        let (mut cached, mut expected) = (std::collections::BTreeSet::new(), 1);
        for (is_punch, file, start, count) in rows {
            let op = if is_punch { "punch" } else { "read" };
            writeln!(log, "{op},{file},{start},{count}").unwrap();
            for page in start..start + count {
                if is_punch {
                    cached.remove(&(file, page));
                } else {
                    expected += u64::from(cached.insert((file, page)));
                }
            }
        }
        for policy in POLICIES {
            let counts = run(&log, config(200, policy, ReadaheadKind::None)).unwrap();
            prop_assert_eq!(counts.misses, expected);
        }
    }

    #[test]
    fn every_page_read_is_used_or_counted_as_waste(
        rows in vec((0..3usize, 0..3u64, 0..80u64, 1..20u64), 1..60),
        size in 1..70u64,
        policy in 0..POLICIES.len(),
        kind in 0..READAHEADS.len(),
    ) {
        let mut log = String::from("op,ino,page,count\nread,0,0,1\n");
        for (op, file, page, count) in rows {
            writeln!(log, "{},{file},{page},{count}", ["read", "fault", "punch"][op]).unwrap();
        }
        let counts = run(&log, config(size, POLICIES[policy], READAHEADS[kind])).unwrap();
        let useful = (counts.read_bytes.0 - counts.wasted_bytes.0) / 4096;
        prop_assert!((counts.misses..=counts.accesses).contains(&useful));
        prop_assert!(counts.evicted_before_use * 4096 <= counts.wasted_bytes.0);
    }
}
