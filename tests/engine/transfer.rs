//! Plans that travel: export, import, clones and frozen plans.

use crate::common::residency::assert_residency_eq;
use crate::common::{Drive, Machine, TRACES, shell, tally};
use slowdisk::DiskModel;
use std::fs;

const FILES: [&str; 3] = ["/usr/program", "/home/user/diary", "/srv/people/ann/letter"];

fn learned() -> Machine {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    machine.write("/etc/passwd", "ann:x:1000:1000::/srv/people/ann:/bin/sh\n");
    FILES.iter().for_each(|path| machine.create(path, 8));
    machine.boot(work);
    assert_residency_eq!(FILES.map(|path| machine.planned(path)), [[0..8], [0..8], [0..8]]);
    machine
}

fn work(machine: &Machine) {
    FILES.iter().for_each(|path| machine.read(path, 0..8));
}

/// Swaps the disk for another one with the same files at other inodes and addresses.
fn clone_onto(machine: &mut Machine, file_system: &str) {
    let copy = machine.scratch.path().join("copy");
    shell(&format!("cp -a $1 {}", copy.display()), machine.path("/"));
    machine.drive.unmount();
    machine.drive = Drive::new(file_system, DiskModel::None, &machine.path("/"));
    (0..50).for_each(|filler| machine.create(format!("/filler/{filler}"), 20));
    shell(&format!("cp -a {0}/. $1; rm -r {0}", copy.display()), machine.path("/"));
}

#[test]
fn an_image_that_was_copied_and_grown_is_prefetched_under_another_device_name() {
    let mut machine = learned();
    let copy = machine.drive.grown_copy();
    assert_ne!(copy.disk.device(), machine.drive.disk.device());
    machine.drive = copy;
    assert_eq!(machine.boot(work), "");
    assert_residency_eq!(tally(&machine.report()), [24, 0, 0]);
}

#[test]
fn a_clone_is_prefetched_on_its_first_boot() {
    let mut machine = learned();
    for file_system in ["ext4", "xfs"] {
        clone_onto(&mut machine, file_system);
        assert_eq!(machine.boot(work), "");
        assert_residency_eq!(tally(&machine.report()), [24, 0, 0]);
    }
}

#[test]
fn an_imported_frozen_plan_works_on_a_read_only_clone_and_never_changes() {
    let mut machine = learned();
    let file = machine.scratch.path().join("exported");
    machine.run(&["export", file.to_str().unwrap()]);
    fs::remove_dir_all(machine.path("/var")).unwrap();
    clone_onto(&mut machine, "ext4");
    machine.configure("wait = 'always'\nfrozen = true");
    machine.run(&["import", file.to_str().unwrap()]);
    for options in ["ro", "rw", "rw"] {
        machine.drive.options = options.into();
        assert_eq!(machine.boot(work), "");
        assert_residency_eq!(tally(&machine.report()), [8, 0, 16]);
        machine.run(&["merge"]);
    }
    assert_eq!(machine.plan(), [("root".into(), "/usr/program".into(), 0..8)]);
}

#[test]
fn a_vendor_plan_serves_until_the_machine_has_its_own() {
    let mut machine = learned();
    fs::create_dir_all(machine.path("/usr/lib/bootprefetch")).unwrap();
    machine.run(&["export", machine.path("/usr/lib/bootprefetch/boot.plan").to_str().unwrap()]);
    fs::remove_dir_all(machine.path("/var")).unwrap();
    for expected in [[8, 0, 16], [24, 0, 0]] {
        machine.boot(work);
        assert_residency_eq!(tally(&machine.report()), expected);
    }
}

#[test]
fn a_bad_import_is_named_and_changes_nothing() {
    let machine = learned();
    let before = machine.plan();
    let traces = machine.path(TRACES);
    for (file, cause) in [
        ("/no/such/file", "No such file"),
        ("/etc/passwd", "damaged"),
        (traces.to_str().unwrap(), "holds no plan"),
    ] {
        let message = machine.refusal(&["import", file]);
        assert!(message.contains(file) && message.contains(cause), "{message}");
    }
    assert_eq!(machine.plan(), before);
}
