//! Files that released versions wrote. They never change: a new format adds a directory.

use crate::generate::{path, ranges};
use bootprefetch::apps::catalogue::Catalogue;
use bootprefetch::apps::open_order::OpenOrder;
use bootprefetch::calibrate::judge;
use bootprefetch::history::{EndRule, History, Role};
use bootprefetch::plan::Plan;
use bootprefetch::plan::cost::Class;
use bootprefetch::plan::merge::merge;
use bootprefetch::plan::opener::Opener;
use bootprefetch::plan::span::FileRole;
use bootprefetch::plan::trace::Traces;
use bootprefetch::reorder::layout::Regions;
use bootprefetch::session::Snapshot;
use bootprefetch::store::MachineFacts;
use bootprefetch::store::envelope::{Format, seal, unseal};

/// While a version is the current one, nothing of it may be lost on the way back either.
fn open<T: Format>(version: u32, name: &str) -> T {
    let bytes = std::fs::read(format!(
        "{}/tests/logic/samples/{version}/{name}",
        env!("CARGO_MANIFEST_DIR")
    ))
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
    assert!(open::<Regions>(1, "regions").0.values().all(|region| region.count().0 > 1006));
}

#[test]
fn version_1_of_the_applications_files() {
    let catalogue: Catalogue = open(1, "apps.catalogue");
    let app = &catalogue.apps[0];
    assert_eq!((app.program.to_text(), app.launches, app.sentinels.len()), ("/app".into(), 2, 8));
    let mut order: OpenOrder = open(1, "apps.opens");
    order.begin_launch();
    order.learn(&app.program);
    assert_eq!(order.likely().next().unwrap().to_text(), "/app.data");
}

#[test]
fn version_2_of_the_traces_and_a_plan_with_openers() {
    let openers = |plan: Plan| {
        let spans = plan.files.into_iter().flat_map(|file| file.spans);
        spans
            .map(|span| (span.pages.start.0..span.pages.end.0, span.info.boots, span.info.opener))
            .collect::<Vec<_>>()
    };
    let expected = [(0..8, 1, Opener::User), (0..8, 1, Opener::System)];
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
fn version_1_of_what_an_initramfs_hands_over() {
    let bytes = std::fs::read(kit::workspace().join("tests/logic/samples/1/snapshot")).unwrap();
    // Its sets have no fixed order, so only the length comes back the same.
    assert_eq!(seal(&unseal::<Snapshot>(&bytes).unwrap()).unwrap().len(), bytes.len());
}

#[test]
fn version_3_of_the_traces_and_version_2_of_the_history() {
    let traces: Traces = open(3, "boot.traces");
    let findings = &traces.findings[&path("/image")];
    assert_eq!((findings.proven.count().0, findings.trials_failed), (40, 0));
    assert!(findings.trials_passed > 0 && !findings.needless.is_empty());
    assert!(traces.lookups.contains_key(&path("/only-looked-up")) && traces.began_ns.is_some());
    let plan = merge(&traces);
    assert_eq!(plan.file(&path("/db")).unwrap().spans[0].info.role, FileRole::Written);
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
