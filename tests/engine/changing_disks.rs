//! The model follows the disk: in a clone's first boot, and when a known disk changes its speed.

use crate::common::residency::{assert_residency, assert_residency_eq};
use crate::common::{Drive, Machine, TRACES, shell, tally};
use crate::replaying::scattered;
use engine::store::load_path;
use model::plan::trace::Traces;
use serde_json::Value;
use slowdisk::DiskModel;
use std::fs;

fn disk(machine: &Machine) -> Value {
    machine.report()["disks"][0].clone()
}

fn latency_ms(machine: &Machine) -> u64 {
    disk(machine)["latency_us"].as_u64().unwrap() / 1000
}

/// Learns on a fast disk, and returns the workload and the exported plan. The state is removed.
fn exported(machine: &mut Machine) -> (impl Fn(&Machine) + use<>, String) {
    machine.configure("wait = 'always'");
    let workload = scattered(machine, 400);
    machine.write("/etc/machine-id", "1234");
    machine.boot(|machine| {
        fs::read(machine.path("/etc/machine-id")).unwrap();
        workload(machine);
    });
    let file = machine.scratch.path().join("plan").to_str().unwrap().to_owned();
    machine.run(&["export", &file]);
    fs::remove_dir_all(machine.path("/var/lib/bootprefetch")).unwrap();
    (workload, file)
}

/// The plan itself also has the blocks that the import has worked out for this file system.
fn has_carried_metadata(machine: &Machine) -> bool {
    let traces: Traces = load_path(&machine.path(TRACES)).unwrap();
    traces.metadata.iter().any(|blocks| !blocks.is_empty())
}

#[test]
fn a_grown_clone_has_the_metadata_and_judges_its_disk_in_its_first_boot() {
    let mut machine = Machine::new();
    let (workload, plan) = exported(&mut machine);
    machine.run(&["import", &plan]);
    assert_residency!(has_carried_metadata(&machine));
    machine.write("/etc/machine-id", "");
    machine.drive = machine.drive.grown_copy();
    machine.drive.model = DiskModel::Lazy;
    assert_eq!(machine.boot(workload), "");
    let disk = disk(&machine);
    assert_residency!(disk["basis"] == "measured" && disk["class"] == "network", "{disk}");
    assert_residency!(latency_ms(&machine) >= 30, "{disk}");
    assert_residency_eq!(tally(&machine.report())[0], 400 * 8);
}

#[test]
fn a_hard_disk_that_says_so_stays_one_in_a_clones_first_boot() {
    let mut machine = Machine::on("ext4", DiskModel::Hdd);
    machine.drive.model = DiskModel::None;
    let (workload, plan) = exported(&mut machine);
    machine.run(&["import", &plan]);
    machine.drive.model = DiskModel::Hdd;
    machine.boot(workload);
    assert_eq!(disk(&machine)["class"], "hdd");
}

#[test]
fn a_rebuilt_file_system_with_the_same_uuid_is_no_clone() {
    let uuid = ["-U", "11111111-2222-3333-4444-555555555555"];
    let mut machine = Machine::made_with(&uuid);
    let (_, plan) = exported(&mut machine);
    let copy = machine.scratch.path().join("copy");
    shell(&format!("cp -a $1 {}", copy.display()), machine.path("/"));
    machine.drive.unmount();
    machine.drive = Drive::made_with("ext4", &uuid, DiskModel::None, &machine.path("/"));
    (0..50).for_each(|filler| machine.create(format!("/filler/{filler}"), 1));
    shell(&format!("cp -a {}/. $1", copy.display()), machine.path("/"));
    machine.run(&["import", &plan]);
    assert!(!has_carried_metadata(&machine) && machine.plan().len() >= 400);
}

#[test]
fn the_model_and_the_baseline_follow_a_disk_that_turns_fast_and_then_slow() {
    let mut machine = Machine::on("ext4", DiskModel::Lazy);
    let workload = scattered(&machine, 40);
    for _ in 0..2 {
        machine.boot(&workload);
    }
    assert!(latency_ms(&machine) >= 30);
    assert_residency_eq!(machine.report()["verdict"]["kind"], "faster");

    machine.drive.model = DiskModel::Ssd;
    for _ in 0..3 {
        machine.boot(&workload);
    }
    assert!(latency_ms(&machine) < 5, "{}", disk(&machine));
    assert_eq!(machine.report()["verdict"]["baseline_boots"], 0, "that was a slow disk's");

    machine.drive.model = DiskModel::Lazy;
    for _ in 0..3 {
        machine.boot(&workload);
    }
    assert!(latency_ms(&machine) >= 30 && disk(&machine)["class"] == "network");
    assert_residency_eq!(machine.report()["verdict"]["baseline_boots"], 1);
}
