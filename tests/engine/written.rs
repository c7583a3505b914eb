//! Files that a boot both reads and writes.

use crate::common::residency::assert_residency_eq;
use crate::common::{Machine, PAGE, shell, tally};
use slowdisk::DiskModel;
use std::fs::File;
use std::os::unix::fs::FileExt;

const PAGES: u64 = 76_800;

fn write_page(machine: &Machine, path: &str, page: u64) {
    let file = File::options().write(true).open(machine.path(path)).unwrap();
    file.write_all_at(&[7; PAGE as usize], page * PAGE).unwrap();
    file.sync_data().unwrap();
}

#[test]
fn what_is_read_of_a_growing_database_is_loaded_and_what_is_only_written_is_not() {
    for file_system in ["ext4", "xfs"] {
        let mut machine = Machine::on(file_system, DiskModel::None);
        machine.configure("wait = 'always'");
        machine.create("/db", PAGES);
        machine.create("/wal", 100);
        for (boot, hit) in [(0, 0), (1, 2000), (2, 2000)] {
            machine.boot(|machine| {
                write_page(machine, "/db", 1);
                (0..2000).for_each(|index| machine.read("/db", index * 38..index * 38 + 1));
                write_page(machine, "/db", PAGES + boot);
                write_page(machine, "/wal", boot);
            });
            assert_residency_eq!(tally(&machine.report()), [hit, 0, 2000 - hit], "{file_system}");
        }
        assert_eq!(machine.planned("/wal"), []);
    }
}

#[test]
fn reorder_leaves_a_written_file_where_it_is() {
    let mut machine = Machine::new();
    ["/db", "/plain"].iter().for_each(|path| machine.create(path, 500));
    machine.boot(|machine| {
        ["/db", "/plain"].iter().for_each(|path| machine.read(path, 100..200));
        write_page(machine, "/db", 0);
    });
    assert_residency_eq!(machine.planned("/db"), [100..200]);
    let extents = || ["/db", "/plain"].map(|path| shell("filefrag -se $1", machine.path(path)));
    let before = extents();
    machine.run(&["reorder", "--force"]);
    let after = extents();
    assert!(before[0] == after[0] && before[1] != after[1], "{before:?}\n{after:?}");
}

#[test]
fn a_file_that_a_running_server_writes_counts_once_it_is_opened_again() {
    let mut machine = Machine::new();
    let paths = ["/asked-for", "/other"];
    paths.iter().for_each(|path| machine.create(path, 500));
    machine.power_cycle();
    machine.read("/other", 100..200);
    let held = paths.map(|path| File::options().write(true).open(machine.path(path)).unwrap());
    machine.run(&["start"]);
    held.iter().for_each(|file| file.write_all_at(&[7; PAGE as usize], 0).unwrap());
    machine.run(&["phase", "mounts"]);
    machine.read("/asked-for", 100..200);
    machine.run(&["finish"]);
    assert_residency_eq!(machine.plan(), [("mounts".into(), "/asked-for".into(), 100..200)]);
}
