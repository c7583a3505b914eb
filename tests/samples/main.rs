//! Files that released versions wrote. They never change: a new format adds a directory.
#![allow(clippy::single_range_in_vec_init)]

use bootprefetch::apps::catalogue::Catalogue;
use engine::calibrate::judge;
use engine::store::envelope::{Format, seal, unseal};
use engine::store::{MachineFacts, OpenOrder, Regions};
use model::history::estimate::Estimate;
use model::history::{EndRule, History, Role};
use model::plan::cost::Class;
use model::plan::merge::merge;
use model::plan::opener::Opener;
use model::plan::span::{FileRole, Recurrence};
use model::plan::trace::Traces;
use model::plan::{Narrowing, NextRun, Plan, PlannedFile, ReplayMode};
use model::testing::{path, ranges, with_valid_checksum};

/// While a version is the current one, nothing of it may be lost on the way back either.
fn open<T: Format>(version: u32, name: &str) -> T {
    let bytes =
        std::fs::read(format!("{}/tests/samples/{version}/{name}", env!("CARGO_MANIFEST_DIR")))
            .unwrap();
    let value = unseal::<T>(&bytes).unwrap();
    assert!(
        version != T::VERSION || seal(&value).unwrap() == bytes,
        "{name} has changed its layout"
    );
    value
}

#[test]
fn version_1_of_a_boots_files() {
    let plan: Plan = open(1, "boot.plan");
    assert_eq!(plan.phases, ["root", "gui"]);
    let pages = |plan: &Plan| {
        let files = plan.files.iter().filter(|file| !file.spans.is_empty());
        files.map(|file| (file.path.to_text(), ranges(&file.pages()))).collect::<Vec<_>>()
    };
    assert_eq!(
        pages(&plan),
        [("/data".into(), vec![0..1000, 1500..1504]), ("/odd\\xff".into(), vec![0..2])]
    );
    assert!(plan.files.iter().all(|file| file.placement.is_some()) && !plan.metadata.is_empty());
    assert_eq!(pages(&merge(&open::<Traces>(1, "boot.traces"))), pages(&plan));
    assert_eq!(pages(&open(1, "exported.plan")), pages(&plan));

    let history: History = open(1, "boot.history");
    assert_eq!(
        history.boots.iter().map(|boot| boot.role).collect::<Vec<_>>(),
        [Role::Learning, Role::Replay]
    );
    assert_eq!(history.boots[1].tally().hit.0, 1006 * 4096);
    assert_eq!(open::<MachineFacts>(1, "machine").disks[0].model.class, Class::Hdd);
    assert!(open::<Regions>(1, "regions").pages.values().all(|region| region.count().0 > 1006));
}

#[test]
fn version_1_of_a_bakes_estimate() {
    let Estimate { without, with, bytes_used } = open(1, "boot.estimate");
    assert_eq!((without.requests, with.requests), (2268, 1052));
    assert!(without.bytes > with.bytes && with.bytes > bytes_used);
}

#[test]
fn version_1_of_the_applications_files() {
    let catalogue: Catalogue = open(1, "apps.catalogue");
    let app = &catalogue.apps[0];
    assert_eq!((app.program.to_text(), app.launches, app.sentinels.len()), ("/app".into(), 2, 8));
    let order: OpenOrder = open(1, "apps.opens");
    assert!(order.paths.values().any(|name| *name == path("/app.data")));
}

#[test]
fn version_2_of_the_traces_and_a_plan_with_openers() {
    let openers = |plan: Plan| {
        let spans = plan.files.iter().flat_map(|file| file.spans.iter().map(move |at| (file, at)));
        let facts = spans.map(|(file, span)| (span.pages.end.0, span.info, file.opener));
        facts.collect::<Vec<_>>()
    };
    let expected = [(8, Recurrence::Once, Opener::User), (8, Recurrence::Once, Opener::System)];
    assert_eq!(openers(merge(&open(2, "boot.traces"))), expected);
    assert_eq!(openers(open(1, "openers.plan")), expected);
}

#[test]
fn version_1_of_the_traces_becomes_the_same_plan_as_its_release_made() {
    let (merged, stored) = (merge(&open(1, "boot.traces")), open::<Plan>(1, "boot.plan"));
    // Addresses come from the disk, and not from the traces.
    let mut stored = stored.portable();
    stored.files.iter_mut().for_each(|file| file.placement = None);
    assert_eq!((merged.phases, merged.files), (stored.phases, stored.files));
}

#[test]
fn both_versions_of_the_regions_tell_an_unfinished_run() {
    let regions: Regions = open(2, "regions");
    assert_eq!((ranges(&regions.pages[&7]), &regions.unfinished), (vec![3..9], &[7].into()));
    // Version 1 had an empty entry under the complement of the file system's number.
    let entries = [&[2, 7, 1, 3, 9, 0xf8][..], &[0xff; 8], &[1, 0]].concat();
    let bytes = [b"BOOTPREF".as_slice(), &[0; 32], &[1, 0, 0, 0], b"rgns", &entries].concat();
    assert_eq!(unseal::<Regions>(&with_valid_checksum(bytes)).unwrap(), regions);
}

#[test]
fn version_2_of_the_plan() {
    let plan: Plan = open(2, "boot.plan");
    let (mode, narrowing) = (ReplayMode::NoWait, Narrowing::Sampled);
    assert_eq!(plan.next_run, NextRun { mode, narrowing, lookup_turn: Some(5) });
    let (database, image) = (plan.file(&path("/db")).unwrap(), plan.file(&path("/image")).unwrap());
    assert_eq!((database.role, database.opener), (FileRole::Written, Opener::System));
    assert!(plan.began_ns.is_some() && database.is_whole && !image.is_whole);
    assert!(!image.withheld.is_empty() && image.proven.count().0 == 40);
}

/// Version 1 withheld a scan's pages as it did those on trial, and never loaded them.
#[test]
fn version_1_of_the_plan_keeps_its_trials_and_loses_its_scans() {
    let file = |name: u8, kind: u8, proven: &[u8]| {
        // Pages 0 to 8 of a user's written file, of which those from 2 on are withheld.
        let (spans, withheld) = ([1, 0, 8, 0, 0, 2 << 6 | 1 << 4 | 3], [1, 2, 8]);
        [&[2, b'/', name, kind, 0, 0][..], &spans, &withheld, proven, &[0]].concat()
    };
    let head =
        [b"BOOTPREF".as_slice(), &[0; 32], &[1, 0, 0, 0], b"plan", b"\x01\x01a\x02"].concat();
    let bytes = [head, file(b'a', 1, &[0]), file(b'b', 2, &[1, 0, 2]), vec![0; 5]].concat();
    let plan: Plan = unseal(&with_valid_checksum(bytes)).unwrap();
    let pages = plan.files.iter().map(|file| (ranges(&file.pages()), ranges(&file.withheld)));
    assert_eq!(pages.collect::<Vec<_>>(), [(vec![0..2], vec![]), (vec![0..8], vec![2..8])]);
    let PlannedFile { opener, role, spans, .. } = &plan.files[0];
    assert_eq!(
        (*opener, *role, spans[0].info),
        (Opener::User, FileRole::Written, Recurrence::Several)
    );
}

#[test]
fn version_3_of_the_traces_and_version_2_of_the_history() {
    let traces: Traces = open(3, "boot.traces");
    let findings = &traces.findings[&path("/image")];
    assert_eq!((findings.proven.count().0, findings.trials_failed), (40, 0));
    assert!(findings.trials_passed > 0 && !findings.needless.is_empty());
    assert!(traces.lookups.contains_key(&path("/only-looked-up")) && traces.began_ns.is_some());
    let plan = merge(&traces);
    assert_eq!(plan.file(&path("/db")).unwrap().role, FileRole::Written);
    let detail = open::<History>(2, "boot.history").detail;
    let needs = detail.needs.unwrap();
    assert_eq!((needs.is_exact, needs.needed.0), (false, 41 * 4096));
    assert_eq!(detail.unserved[0].point, path("/media"));
    assert_eq!(open::<History>(1, "boot.history").detail.needs, None);
}

#[test]
fn version_3_of_the_history() {
    let history: History = open(3, "boot.history");
    let last = &history.boots[1];
    let ending = last.ending.unwrap();
    assert_eq!((ending.systemd_ms.0 / 1000, ending.rule), (14, EndRule::Startup));
    assert_eq!(last.root_model.unwrap().class, Class::Flash);
    assert_eq!((last.bytes_used.0 >> 20, last.files_recorded >= last.files_opened), (22, true));
}

#[test]
fn what_an_earlier_release_had_narrowed_stays_so() {
    let traces: Traces = open(2, "narrowed.traces");
    let mut plan = merge(&traces);
    let wide = plan.bytes();
    judge::apply(&traces, &mut plan);
    assert!(plan.bytes() * 2 < wide && plan.files.iter().any(|file| !file.proven.is_empty()));
}

#[test]
fn version_4_of_the_traces() {
    let traces: Traces = open(4, "boot.traces");
    assert!(
        traces.iter().any(|trace| trace.files.iter().any(|file| file.path == path("/v/4.mp4")))
    );
    // The videos have not come back, so they are traced and not planned.
    let planned =
        merge(&traces).files.into_iter().map(|file| (file.path, file.role, file.is_whole));
    assert_eq!(planned.collect::<Vec<_>>(), [(path("/index"), FileRole::Unmarked, true)]);
}
