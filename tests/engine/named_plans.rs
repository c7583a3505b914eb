//! Plans that are captured, listed, piped, merged for a fleet and deleted.

use crate::common::residency::{assert_residency, assert_residency_eq, eventually_resident};
use crate::common::{BINARY, Machine, PAGE, shell};
use engine::store::envelope::seal;
use model::testing::plan_of;
use rustix::fs::Advice;
use serde_json::Value;
use std::fs;

fn paths(listing: &Value) -> Vec<&str> {
    let files = listing["phases"][0]["files"].as_array().unwrap();
    files.iter().map(|file| file["path"].as_str().unwrap()).collect()
}

#[test]
fn a_capture_loads_what_was_used_and_not_what_was_only_cached() {
    let mut machine = Machine::new();
    ["/db/deep/table", "/db/idle", "/db/server.log", "/other"]
        .iter()
        .for_each(|path| machine.create(path, 1000));
    machine.power_cycle();
    let capture = ["plans", "capture", "--name", "db", "/db"];
    assert!(machine.refusal(&capture).contains("no page of those files is in use"));
    let table = fs::File::open(machine.path("/db/deep/table")).unwrap();
    rustix::fs::fadvise(&table, 500 * PAGE, (16 * PAGE).try_into().ok(), Advice::WillNeed).unwrap();
    drop(table);
    eventually_resident("some pages are only cached", || machine.resident("/db/deep/table") == 16);
    machine.read("/db/deep/table", 0..40);
    ["/db/server.log", "/other"].iter().for_each(|path| machine.read(path, 0..8));
    shell("echo line >>$1", machine.path("/db/server.log"));
    machine.run(&capture);
    machine.power_cycle();
    machine.run(&["replay", "--name", "db"]);
    let loaded = ["/db/deep/table", "/db/idle", "/db/server.log", "/other"]
        .map(|path| machine.resident(path));
    assert_residency_eq!(loaded, [40, 0, 0, 0]);
    assert!(
        machine
            .refusal(&["plans", "capture", "--name", "db", "/db", "/typo"])
            .contains("there is no /typo")
    );
}

#[test]
fn named_plans_are_listed_and_a_wrong_name_deletes_none() {
    let mut machine = Machine::new();
    machine.create("/file", 3);
    machine.power_cycle();
    machine.run(&["run", "cksum", machine.path("/file").to_str().unwrap()]);
    machine.run(&["plans", "capture", "--name", "kept", "/file"]);
    assert!(machine.refusal(&["plans", "delete", "cksum", "typo"]).contains("typo.plan"));
    assert_eq!(machine.json(&["plans", "list"])["plans"].as_array().unwrap().len(), 2);
    machine.run(&["plans", "delete", "cksum"]);
    let listed = serde_json::json!([{"name": "kept", "bytes": 3 * 4096, "files": 1}]);
    assert_residency_eq!(machine.json(&["plans", "list"])["plans"], listed);
    assert_eq!(
        shell("ls $1", machine.path("/var/lib/bootprefetch/run")),
        "kept.plan\nkept.traces\n"
    );
}

#[test]
fn a_fleets_plan_goes_through_pipes_and_one_for_another_system_replaces_nothing() {
    let machine = Machine::new();
    ["/all", "/most", "/one"].iter().for_each(|path| machine.create(path, 1));
    let fleet: [&[&str]; 4] =
        [&["/all", "/most", "/one"], &["/all", "/most"], &["/all"], &["/foreign"]];
    for (number, files) in fleet.into_iter().enumerate() {
        let plan = seal(&plan_of(files.iter().copied())).unwrap();
        fs::write(machine.scratch.path().join(format!("{number}.plan")), plan).unwrap();
    }
    let piped = |commands: &str| {
        let script = format!(
            "cd $1; ours() {{ {BINARY} --root root \"$@\"; }}; {commands} | ours show --json -"
        );
        serde_json::from_str::<Value>(&shell(&script, machine.scratch.path())).unwrap()
    };
    for (share, expected) in [(1, fleet[0]), (50, fleet[1]), (67, fleet[2])] {
        assert_eq!(
            paths(&piped(&format!("ours merge --share {share} --output - [012].plan"))),
            expected
        );
    }
    assert_eq!(paths(&piped("ours import - <1.plan; ours export -")), fleet[1]);
    let foreign = machine.scratch.path().join("3.plan");
    assert!(machine.refusal(&["import", foreign.to_str().unwrap()]).contains("none of its files"));
    machine.run(&["merge"]);
    assert_eq!(paths(&machine.json(&["show"])), fleet[1]);
}

#[test]
fn mksquashfs_packs_the_files_in_the_order_of_their_use() {
    let mut machine = Machine::new();
    let used = ["/tree/z", "/tree/a b\\c", "/tree/m/#deep"];
    for path in used.iter().chain(&["/tree/b-idle"]) {
        machine.write(path, format!("<{path}>").repeat(20_000));
    }
    machine.power_cycle();
    let tree = machine.path("/tree");
    let under =
        |arguments: &[&'static str]| [arguments, &["--root", tree.to_str().unwrap()]].concat();
    machine.run(&under(&["start"]));
    for path in used {
        machine.read(path, 0..1);
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    machine.run(&["finish"]);
    machine.write("/order", machine.output(&under(&["show", "--mksquashfs"])).stdout);
    shell("cd $1; mksquashfs tree image -quiet -noD -no-fragments -sort order", machine.path("/"));
    let image = String::from_utf8_lossy(&fs::read(machine.path("/image")).unwrap()).into_owned();
    let places: Vec<_> = used
        .iter()
        .chain(&["/tree/b-idle"])
        .map(|path| image.find(&format!("<{path}>")).unwrap())
        .collect();
    assert_residency!(places.is_sorted(), "{places:?}");
}
