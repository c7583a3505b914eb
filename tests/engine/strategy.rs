//! Each disk is replayed as its own behaviour suggests.

use crate::common::residency::assert_residency;
use crate::common::{Drive, Machine, PAGE, PLAN, shell};
use crate::replaying::scattered;
use engine::store::load_path;
use model::plan::Plan;
use model::plan::cost::Class;
use slowdisk::DiskModel;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::Relaxed;

fn stored_plan(machine: &Machine) -> Plan {
    load_path(&machine.path(PLAN)).unwrap()
}

#[test]
fn a_disk_is_known_by_how_it_behaves_whatever_it_claims() {
    let cases = [
        (DiskModel::Hdd, "0", Class::Hdd),
        (DiskModel::Sd, "1", Class::Flash),
        (DiskModel::Lazy, "1", Class::Network),
    ];
    for (model, rotational, class) in cases {
        let mut machine = Machine::on("ext4", model);
        machine.drive.disk.set_queue("rotational", rotational).unwrap();
        machine.create("/file", 512);
        machine.boot(|machine| machine.read("/file", 0..512));
        assert_eq!(
            stored_plan(&machine).disks[0].model.class,
            class,
            "{:?}",
            stored_plan(&machine).disks
        );
    }
}

#[test]
fn a_spinning_disk_is_known_while_others_keep_its_head_busy() {
    let mut machine = Machine::on("ext4", DiskModel::Hdd);
    machine.create("/file", 512);
    machine.power_cycle();
    machine.run(&["start"]);
    machine.read("/file", 0..512);
    let done = std::sync::atomic::AtomicBool::new(false);
    let device = std::fs::File::open(machine.drive.disk.device()).unwrap();
    std::thread::scope(|scope| {
        for reader in 0..2u64 {
            let (done, device) = (&done, &device);
            let pages = (1..).map(move |at| (2 * at + reader) * 104_729 % 500_000);
            let pages = pages.take_while(|_| !done.load(Relaxed));
            scope.spawn(move || {
                pages.for_each(|page| device.read_exact_at(&mut [0], page * PAGE).unwrap())
            });
        }
        machine.output(&["finish"]);
        done.store(true, Relaxed);
    });
    assert_eq!(stored_plan(&machine).disks[0].model.class, Class::Hdd);
}

#[test]
fn two_disks_each_get_their_own_strategy_and_work_at_the_same_time() {
    let mut machine = Machine::on("ext4", DiskModel::Sd);
    let mut home = Drive::new("ext4", DiskModel::Hdd, &machine.path("/home"));
    ["/file", "/home/file"].iter().for_each(|path| machine.create(path, 4000));
    home.unmount();
    machine.boot(|machine| {
        home.remount();
        machine.run(&["phase", "mounts"]);
        ["/file", "/home/file"].iter().for_each(|path| machine.read(path, 0..4000));
    });
    let classes: Vec<_> = stored_plan(&machine).disks.iter().map(|disk| disk.model.class).collect();
    assert_eq!(classes, [Class::Hdd, Class::Flash]);
    home.unmount();
    machine.power_cycle();
    home.remount();
    machine.drive.disk.reset();
    machine.run(&["replay"]);
    let [root_log, home_log] = [&machine.drive, &home].map(|drive| drive.disk.log());
    assert_residency!(home_log.last().unwrap().completion < root_log.last().unwrap().arrival);
}

#[test]
fn the_first_phase_does_not_wait_behind_the_rest_though_it_lies_last_on_the_disk() {
    let mut machine = Machine::on("ext4", DiskModel::Hdd);
    machine.create("/rest", 30_000);
    shell("sync -f $1", machine.path("/"));
    machine.create("/udev", 4096);
    let first_block = |path| {
        shell(
            "sync -f $1; filefrag -b4096 -e $1 | awk '$1 == \"0:\" {print $4 + 0}'",
            machine.path(path),
        )
    };
    let [rest, udev] =
        ["/rest", "/udev"].map(|path| first_block(path).trim().parse::<u64>().unwrap());
    assert!(rest < udev);
    machine.boot(|machine| {
        machine.read("/udev", 0..100);
        machine.run(&["phase", "gui"]);
        machine.read("/rest", 0..30_000);
    });
    machine.boot(|machine| {
        machine.read("/udev", 0..100);
        assert!(machine.resident("/rest") < 30_000);
        let log = machine.drive.disk.log();
        let before = log.iter().take_while(|read| read.offset != udev * PAGE);
        assert_residency!(before.map(|read| read.length).sum::<u64>() < 4 << 20);
    });
}

#[test]
fn a_volume_with_slow_answers_gets_many_requests_at_once() {
    for file_system in ["ext4", "xfs"] {
        let mut machine = Machine::on(file_system, DiskModel::None);
        machine.configure("device = 'network'");
        let workload = scattered(&machine, 400);
        machine.boot(workload);
        machine.drive.model = DiskModel::Lazy;
        machine.power_cycle();
        machine.run(&["replay"]);
        let log = machine.drive.disk.log();
        let under_way =
            |now| log.iter().filter(|read| (read.arrival..read.completion).contains(&now)).count();
        let most = log.iter().map(|read| under_way(read.arrival)).max().unwrap();
        assert_residency!(most >= 64, "{file_system}: at most {most} at once");
    }
}
