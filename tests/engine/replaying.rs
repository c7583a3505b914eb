//! What reaches the device, and what ends up in memory.

use crate::common::residency::{assert_residency, assert_residency_eq};
use crate::common::{Machine, PAGE, PLAN, shell, tally};
use engine::store::envelope::seal;
use engine::store::load_path;
use model::plan::Plan;
use slowdisk::DiskModel;
use std::collections::HashSet;
use std::os::unix::fs::symlink;

/// Files of 8 pages with 40 unused pages after each, read in an order that is not the disk's.
pub fn scattered(machine: &Machine, files: u64) -> impl Fn(&Machine) + use<> {
    (0..files).for_each(|file| machine.create(format!("/data/{}/{file}", file % 10), 48));
    move |machine| {
        for file in (0..files).map(|step| step * 37 % files) {
            machine.read(format!("/data/{}/{file}", file % 10), 0..8);
        }
    }
}

#[test]
fn a_long_range_is_loaded_whole_though_the_kernel_reads_128_kib_at_a_time() {
    for engine in ["io_uring", "fadvise"] {
        let mut machine = Machine::new();
        machine.configure(&format!("engine = '{engine}'\nwait = 'always'"));
        machine.drive.disk.set_queue("max_sectors_kb", "128").unwrap();
        machine.drive.disk.set_queue("read_ahead_kb", "128").unwrap();
        machine.create("/long", 20_000);
        machine.boot(|machine| machine.read("/long", 1000..17_384));
        machine.power_cycle();
        machine.run(&["replay"]);
        assert_residency_eq!(machine.resident("/long"), 16_384);
        machine.boot(|_| ());
        assert_eq!(machine.report()["engine"], engine);
        assert_residency_eq!(tally(&machine.report()), [0, 16_384, 0]);
    }
}

#[test]
fn metadata_comes_first_and_then_data_in_ascending_block_order() {
    for (engine, command) in [("io_uring", "replay"), ("io_uring", "start"), ("fadvise", "start")] {
        let mut machine = Machine::on("ext4", DiskModel::Hdd);
        machine.configure(&format!("engine = '{engine}'\nwait = 'always'"));
        // The scheduler would sort the requests itself, and hide any disorder of ours.
        machine.drive.disk.set_queue("scheduler", "none").unwrap();
        machine.drive.disk.set_queue("read_ahead_kb", "128").unwrap();
        let workload = scattered(&machine, 200);
        machine.boot(workload);
        let firsts = shell(
            "filefrag -b4096 -e $1/*/* | awk '$1 == \"0:\" {print $4 + 0}'",
            machine.path("/data"),
        );
        let firsts: Vec<u64> =
            firsts.lines().map(|block| block.parse::<u64>().unwrap() * PAGE).collect();
        machine.power_cycle();
        machine.run(&[command]);
        // The page cache never reads a block that it holds. So a second read only shows that the host
        // took the page before replay had seen it arrive, and replay rightly asked for it again.
        let mut log = machine.disk_reads();
        let mut seen = HashSet::new();
        log.retain(|read| {
            (read.start..read.end).step_by(4096).fold(false, |new, at| seen.insert(at) | new)
        });
        machine.run(&["finish"]);
        let data: Vec<u64> =
            log.iter().map(|read| read.start).skip_while(|at| !firsts.contains(at)).collect();
        assert_residency_eq!(
            data.len(),
            200,
            "{engine} {command}: one request a file, and nothing else among them"
        );
        assert_residency!(data.is_sorted(), "{engine} {command}: {data:?}");
        assert_residency!(
            log.len() - data.len() < 40,
            "{} requests for metadata",
            log.len() - data.len()
        );
    }
}

#[test]
fn a_waited_phase_is_in_memory_when_it_begins_and_its_reads_in_flight_are_bounded() {
    let mut machine = Machine::on("ext4", DiskModel::Sd);
    machine.configure("wait = 'always'");
    machine.create("/first", 5000);
    machine.create("/second", 1000);
    machine.boot(|machine| {
        machine.read("/first", 0..5000);
        machine.run(&["phase", "mounts"]);
        machine.read("/second", 0..1000);
    });
    machine.boot(|machine| {
        assert_residency_eq!(machine.resident("/first"), 5000);
        machine.run(&["phase", "mounts"]);
        assert_residency_eq!(machine.resident("/second"), 1000);
        let log = machine.drive.disk.log();
        let in_flight_at = |now| -> u64 {
            log.iter()
                .filter(|read| (read.arrival..read.completion).contains(&now))
                .map(|read| read.length)
                .sum()
        };
        let most = log.iter().map(|read| in_flight_at(read.arrival)).max().unwrap();
        assert!(most < 10 << 20, "{most} bytes of 24 MB were in flight at once");
    });
}

#[test]
fn a_phase_goes_on_at_its_deadline() {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'\nwait_limit_seconds = 0.1");
    machine.create("/long", 30_000);
    machine.boot(|machine| machine.read("/long", 0..30_000));
    machine.drive.model = DiskModel::Sd;
    let log = machine.boot(|machine| assert!(machine.resident("/long") < 30_000));
    assert!(log.contains("phase root was not loaded within 0.1 s"), "{log}");
}

#[test]
fn a_disk_that_is_busy_with_metadata_for_seven_seconds_is_not_taken_for_stalled() {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    machine.create("/file", 8);
    machine.boot(|machine| machine.read("/file", 0..8));
    let mut plan: Plan = load_path(&machine.path(PLAN)).unwrap();
    plan.metadata[0].pages = (0..40_000).into();
    machine.write(PLAN, seal(&plan).unwrap());
    machine.drive.model = DiskModel::Sd;
    let log = machine.boot(|machine| {
        assert_residency_eq!(machine.resident("/file"), 8);
        machine.read("/file", 0..8);
    });
    assert_eq!(log, "");
}

#[test]
fn a_planned_file_that_has_become_something_else_is_skipped_and_never_followed() {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    let paths =
        ["/device", "/fifo", "/folder", "/gone", "/link", "/parent/file", "/same", "/shorter"];
    paths.iter().chain(&["/target", "/other/file"]).for_each(|path| machine.create(path, 8));
    machine.boot(|machine| paths.iter().for_each(|path| machine.read(path, 0..8)));
    shell(
        "cd $1; rm -r device fifo folder gone link parent
         mknod device c 1 5; mkfifo fifo; mkdir folder; truncate -s 8192 shorter",
        machine.path("/"),
    );
    symlink("target", machine.path("/link")).unwrap();
    symlink("other", machine.path("/parent")).unwrap();
    machine.boot(|_| ());
    assert_eq!(["/target", "/other/file"].map(|path| machine.resident(path)), [0, 0]);
    assert_residency_eq!(["/same", "/shorter"].map(|path| machine.resident(path)), [8, 2]);
    let report = machine.report();
    let skipped = report["skipped"].as_array().unwrap().iter();
    let skipped: Vec<_> =
        skipped.map(|skip| ["path", "reason"].map(|key| skip[key].as_str().unwrap())).collect();
    let other = "not a regular file";
    let expected = [
        ["/device", other],
        ["/fifo", other],
        ["/folder", other],
        ["/gone", "gone"],
        ["/link", "symlink"],
        ["/parent/file", "symlink"],
        ["/shorter", "shorter"],
    ];
    assert_eq!(skipped, expected);
}

#[test]
fn the_memory_budget_cuts_what_one_boot_used_before_what_all_did() {
    let mut machine = Machine::new();
    ["/once", "/always"].iter().for_each(|path| machine.create(path, 256));
    machine.boot(|machine| machine.read("/always", 0..256));
    machine.boot(|machine| ["/once", "/always"].iter().for_each(|path| machine.read(path, 0..256)));
    machine.configure("memory = '1.5 MiB'\nwait = 'always'");
    let log = machine.boot(|_| ());
    assert!(log.contains("to fit the memory budget"), "{log}");
    assert_residency_eq!(["/once", "/always"].map(|path| machine.resident(path)), [128, 256]);
}

#[test]
fn many_more_files_than_descriptors_are_recorded_and_loaded() {
    let mut machine = Machine::new();
    machine.wrapper = vec!["prlimit".into(), "--nofile=1024".into()];
    machine.configure("wait = 'always'");
    let paths: Vec<_> = (0..10_000).map(|file| format!("/many/{}/{file}", file / 100)).collect();
    paths.iter().for_each(|path| machine.create(path, 1));
    (0..2).for_each(|_| {
        drop(machine.boot(|machine| paths.iter().for_each(|path| machine.read(path, 0..1))))
    });
    assert_residency_eq!(tally(&machine.report()), [10_000, 0, 0]);
    machine.power_cycle();
}

#[test]
fn after_an_upgrade_the_replaced_files_are_still_loaded() {
    let mut machine = Machine::on("ext4", DiskModel::Hdd);
    machine.configure("wait = 'always'");
    let workload = scattered(&machine, 100);
    machine.boot(&workload);
    shell(
        "for file in $1/[01]/*; do cp $file $file.new; mv $file.new $file; done",
        machine.path("/data"),
    );
    machine.boot(&workload);
    assert_residency_eq!(tally(&machine.report()), [800, 0, 0]);
}
