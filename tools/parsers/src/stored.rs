//! Stored files. Each input gets a valid checksum, and what opens is then put to use.

use bootprefetch::apps::catalogue::Catalogue;
use bootprefetch::reorder::spare::SpareIndex;
use bootprefetch::report::listing::{Listing, Query};
use bootprefetch::report::{Report, page, text};
use engine::calibrate::{decide, judge, narrow};
use engine::session::Snapshot;
use engine::store::envelope::{Format, Refusal, newer, seal, unseal};
use engine::store::{MachineFacts, OpenOrder, Regions};
use engine::workload::Workload;
use model::history::History;
use model::history::estimate::Estimate;
use model::plan::budget::select;
use model::plan::cost::{Class, Model};
use model::plan::merge::{merge, merge_common};
use model::plan::pages::PageSet;
use model::plan::path::FilePath;
use model::plan::schedule::{Splitter, head_start, order_by_use};
use model::plan::trace::{Recording, Traces};
use model::plan::{NextRun, Plan};
use model::units::{Bytes, DiskAddr, Millis, Pages};
use std::io::sink;
use std::path::{Component, Path};

const BUDGET: Bytes = Bytes::mib(4);
/// The magic and the checksum, which the inputs leave out.
const SEAL_BYTES: usize = 40;

fn open<T: Format>(covered: &[u8]) -> Option<T> {
    let bytes = [b"BOOTPREF".as_slice(), blake3::hash(covered).as_bytes(), covered].concat();
    let opened = unseal::<T>(&bytes);
    assert_eq!(matches!(opened, Err(Refusal::Newer { .. })), newer::<T>(&*bytes).is_some());
    opened.ok().inspect(assert_reopens)
}

fn assert_reopens<T: Format>(value: &T) {
    unseal::<T>(&seal(value).unwrap()).unwrap();
}

pub fn state(input: &[u8]) -> bool {
    assert!(unseal::<Plan>(input).is_err() || input.starts_with(b"BOOTPREF"));
    let used = match input.get(4..8) {
        Some(b"trac") => open(input).map(use_traces),
        Some(b"hist") => open(input).map(use_history),
        Some(b"apps") => open(input).map(use_catalogue),
        Some(b"opns") => open::<OpenOrder>(input).map(drop),
        Some(b"estm") => open::<Estimate>(input).map(drop),
        Some(b"mach") => open::<MachineFacts>(input).map(drop),
        Some(b"rgns") => open::<Regions>(input).map(drop),
        Some(b"spar") => open::<SpareIndex>(input).map(drop),
        Some(b"snap") => open::<Snapshot>(input).map(drop),
        _ => open(input).map(|plan| use_plan(&plan)),
    };
    used.is_some()
}

pub fn import(input: &[u8]) -> bool {
    let Some(offered) = open::<Plan>(input) else { return false };
    for path in offered.files.iter().map(|file| file.path.as_path()) {
        let mut parts = path.strip_prefix("/").unwrap().components();
        assert!(parts.all(|part| matches!(part, Component::Normal(_))), "{path:?}");
    }
    let traces = Traces::from_plan(&offered);
    assert_reopens(&traces);
    let mut taken = merge(&traces);
    judge::apply(&traces, &mut taken);
    let loaded = |plan: &Plan| {
        select(plan, Bytes::MAX, true).pages.iter().map(PageSet::bytes).sum::<Bytes>()
    };
    assert_eq!(loaded(&taken), loaded(&offered));
    assert!(taken.disks.is_empty());
    assert_eq!(taken.next_run, NextRun::default());
    assert_reopens(&taken);
    use_plan(&taken);
    true
}

fn use_plan(plan: &Plan) {
    let wanted = select(plan, BUDGET, false).pages;
    assert!(wanted.iter().map(PageSet::bytes).sum::<Bytes>() <= BUDGET);
    let (phase_starts, nothing) = (&plan.phase_starts(), PageSet::default());
    let splitter = Splitter {
        max_gap: Pages(8),
        max_request: Pages(32),
        partition_start: DiskAddr(1 << 20),
        phase_starts,
    };
    let reads = plan.files.iter().enumerate().flat_map(|file @ (index, planned)| {
        splitter.reads(file, planned.placement.as_ref(), &wanted[index], &nothing)
    });
    let mut reads: Vec<_> = reads.collect();
    let known = plan.disks.first().map_or(Model::CARD, |disk| disk.model);
    for model in [known, Model::typical(Class::Hdd)] {
        order_by_use(&mut reads, &model);
        assert!(head_start(&reads, &model, 0, Millis::ZERO) <= reads.len());
        narrow::Doubt::default().add(plan.files.iter(), &model);
    }
    Listing::of(plan, &Query::default()).write_text(&mut sink()).unwrap();
    let history = History::default();
    page::render(&Report::of(&history, &Workload::Boot, true), &history, plan, "").unwrap();
}

fn use_traces(mut traces: Traces) {
    traces.add(Recording::default());
    judge::forget_untraced(&mut traces);
    assert!(merge_common(&traces).bytes() <= merge(&traces).bytes());
    let mut plan = merge(&traces);
    judge::apply(&traces, &mut plan);
    narrow::add_trials(&mut plan, &traces, |_| Some((Model::CARD, Pages(32))));
    assert_reopens(&plan);
    use_plan(&plan);
}

fn use_history(history: History) {
    decide::next_run(&history, Workload::Boot.policy());
    let (report, mut printed) = (Report::of(&history, &Workload::Boot, true), Vec::new());
    text::write(&mut printed, &report, false).unwrap();
    assert!(!printed.contains(&0x1b), "a stored name could act on the terminal");
    page::render(&report, &history, &Plan::default(), "").unwrap();
}

fn use_catalogue(mut catalogue: Catalogue) {
    for app in catalogue.apps.clone() {
        catalogue.launched_warm(&app.name, true);
        catalogue.anticipate();
    }
    catalogue.launched_cold("new", &FilePath::root(), 0, &Plan::default());
    assert_reopens(&catalogue);
}

pub fn state_seeds() -> Vec<Vec<u8>> {
    let list = |dir: &Path| {
        let entries = std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
        let mut paths: Vec<_> = entries.collect();
        paths.sort();
        paths
    };
    let versions = list(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/samples"));
    let samples = versions.iter().filter(|path| path.is_dir()).flat_map(|version| list(version));
    samples.map(|sample| std::fs::read(sample).unwrap().split_off(SEAL_BYTES)).collect()
}

pub fn import_seeds() -> Vec<Vec<u8>> {
    state_seeds().into_iter().filter(|seed| seed[4..].starts_with(b"plan")).collect()
}
