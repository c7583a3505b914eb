//! Made-up traces and plans for the tests of every crate. The random ones are always the same.

use crate::plan::merge::merge;
use crate::plan::opener::Opener;
use crate::plan::pages::PageSet;
use crate::plan::path::FilePath;
use crate::plan::span::{Access, FileRole, Use};
use crate::plan::trace::{Recording, TracedFile, Traces};
use crate::plan::{FileKind, Plan};
use crate::units::{Millis, PageRange};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use std::collections::BTreeSet;
use std::ops::Range;

pub const PHASES: [&str; 3] = ["root", "mounts", "gui"];

pub fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub fn path(text: &str) -> FilePath {
    FilePath::new(text.as_bytes()).unwrap()
}

pub fn page_set() -> impl Strategy<Value = PageSet> {
    vec((0..200u64, 0..12u64), 0..12)
        .prop_map(|runs| runs.iter().map(|&(at, n)| PageRange::from(at..at + n)).collect())
}

/// The plain model that a `PageSet` is checked against.
pub fn each_page(set: &PageSet) -> BTreeSet<u64> {
    ranges(set).into_iter().flatten().collect()
}

/// In the form that a test writes its expected values in.
pub fn ranges(set: &PageSet) -> Vec<Range<u64>> {
    set.ranges().map(|range| range.start.0..range.end.0).collect()
}

pub fn traced(name: &str, pages: &PageSet, ms: u32) -> TracedFile {
    let uses = pages
        .ranges()
        .map(|pages| Use { pages, time: Millis(ms), info: Access::Referenced })
        .collect();
    TracedFile {
        path: path(name),
        kind: FileKind::Read,
        opened: Millis(ms),
        uses,
        opener: Opener::System,
        role: FileRole::Plain,
        is_whole: false,
    }
}

pub fn recording() -> impl Strategy<Value = Recording> {
    let phase = btree_map("/[a-d]", (page_set(), 0..500u32, 0..3usize), 0..4).prop_map(|files| {
        let files = files.iter().map(|(name, (pages, ms, opener))| TracedFile {
            opener: Opener::ALL[*opener],
            ..traced(name, pages, *ms)
        });
        files.collect()
    });
    vec(phase, 3).prop_map(|traces| Recording {
        phases: PHASES.map(String::from).into_iter().zip(traces).collect(),
        ..Recording::default()
    })
}

pub fn traces_of(recordings: &[Recording]) -> Traces {
    let mut traces = Traces::default();
    recordings.iter().for_each(|recording| traces.add(recording.clone()));
    traces
}

pub fn traces() -> impl Strategy<Value = Traces> {
    vec(recording(), 1..5).prop_map(|recordings| traces_of(&recordings))
}

/// A boot with the phase `root` only.
pub fn one_phase(files: Vec<TracedFile>) -> Recording {
    Recording { phases: vec![("root".into(), files)], ..Recording::default() }
}

/// A plan for the first page of each of these.
pub fn plan_of<'a>(paths: impl IntoIterator<Item = &'a str>) -> Plan {
    let files = paths.into_iter().map(|path| traced(path, &(0..1).into(), 0));
    merge(&traces_of(&[one_phase(files.collect())]))
}

/// A stored file that has been tampered with, and that its checksum does not give away.
pub fn with_valid_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    let checksum = blake3::hash(&bytes[40..]);
    bytes[8..40].copy_from_slice(checksum.as_bytes());
    bytes
}
