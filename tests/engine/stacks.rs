//! Overlays, images and FUSE between a file and its disk.

use crate::common::residency::{assert_residency, assert_residency_eq, eventually_resident};
use crate::common::{Machine, shell, tally};
use rustix::mount::MountFlags;
use serde_json::Value;

fn mount_snaps(machine: &Machine, revision: u32) {
    let script = format!(
        "cd $1; for name in a b c; do
            mkdir -p snap/$name/{revision}
            mount -o ro,loop snaps/${{name}}_{revision}.snap snap/$name/{revision}
        done"
    );
    shell(&script, machine.path("/"));
}

fn pack_snaps(machine: &Machine, revision: u32) {
    let script = format!(
        "cd $1; mkdir -p snaps; for name in a b c; do
            mkdir tree; head -c 2M /dev/urandom >tree/used; head -c 2M /dev/urandom >tree/unused
            mksquashfs tree snaps/${{name}}_{revision}.snap -quiet; rm -r tree
        done"
    );
    shell(&script, machine.path("/"));
}

fn unmount_snaps(machine: &Machine) {
    shell("umount $1/*/*", machine.path("/snap"));
}

fn read_snaps(machine: &Machine, revision: u32) {
    for name in ["a", "b", "c"] {
        machine.read(format!("/snap/{name}/{revision}/used"), 0..512);
    }
}

/// The one disk that a report names must be the machine's own.
fn only_disk(machine: &Machine, report: &Value) -> Value {
    let name = machine.drive.disk.device().file_name().unwrap().to_str().unwrap();
    let [disk] = &report["disks"].as_array().unwrap()[..] else { panic!("{}", report["disks"]) };
    assert_eq!(disk["name"], name);
    disk.clone()
}

#[test]
fn images_are_loaded_in_their_disks_sweep_and_each_byte_counts_once() {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    pack_snaps(&machine, 1);
    for (hit, missed) in [(0, 1536), (1536, 0), (1536, 0)] {
        machine.boot(|machine| {
            if hit > 0 {
                eventually_resident("the image is loaded", || {
                    machine.resident("/snaps/a_1.snap") >= 512
                });
            }
            mount_snaps(machine, 1);
            machine.run(&["phase", "mounts"]);
            read_snaps(machine, 1);
        });
        let report = machine.report();
        assert_residency_eq!(tally(&report), [hit, 0, missed]);
        let disk = only_disk(&machine, &report);
        assert_eq!(disk["mount_points"].as_array().unwrap().len(), 4);
        assert!(machine.plan().iter().all(|(_, path, _)| path.ends_with("/used")));
        unmount_snaps(&machine);
    }
}

#[test]
fn an_image_that_was_mounted_earlier_is_learned_only_if_it_is_used() {
    let mut machine = Machine::new();
    pack_snaps(&machine, 1);
    machine.power_cycle();
    mount_snaps(&machine, 1);
    machine.run(&["run", "cksum", machine.path("/snap/a/1/used").to_str().unwrap()]);
    unmount_snaps(&machine);
    machine.power_cycle();
    machine.run(&["replay", "--name", "cksum"]);
    assert_residency!(machine.resident("/snaps/a_1.snap") >= 512);
    assert_eq!(machine.resident("/snaps/b_1.snap"), 0);
}

#[test]
fn a_snaps_next_revision_is_loaded_whether_or_not_it_is_mounted_at_the_merge() {
    for is_mounted in [true, false] {
        let mut machine = Machine::new();
        machine.configure("wait = 'always'");
        pack_snaps(&machine, 1);
        let boot = |machine: &mut Machine, revision| {
            machine.boot(|machine| {
                mount_snaps(machine, revision);
                machine.run(&["phase", "mounts"]);
                read_snaps(machine, revision);
            })
        };
        boot(&mut machine, 1);
        pack_snaps(&machine, 2);
        mount_snaps(&machine, 2);
        if !is_mounted {
            unmount_snaps(&machine);
        }
        machine.run(&["merge"]);
        if is_mounted {
            unmount_snaps(&machine);
        }
        boot(&mut machine, 2);
        assert_residency_eq!(tally(&machine.report()), [1536, 0, 0], "mounted: {is_mounted}");
        shell("umount $1/*/2", machine.path("/snap"));
    }
}

#[test]
fn under_an_overlay_root_a_large_file_is_planned_once_and_the_disk_is_named() {
    let mut machine = Machine::new();
    machine.create("/lower/big", 76_800);
    machine.write("/lower/etc/bootprefetch/config.toml", "wait = 'always'");
    shell("cd $1; mkdir upper work top lower/sysroot", machine.path("/"));
    let top = machine.path("/top");
    let under = |command| [command, "--root", top.to_str().unwrap()];
    for hit in [0, 1600] {
        machine.power_cycle();
        // The disk shows inside the overlay too, as ostree has it.
        let script =
            "mount -t overlay -o lowerdir=$1/lower,upperdir=$1/upper,workdir=$1/work none $1/top
            mount --bind $1 $1/top/sysroot";
        shell(script, machine.path("/").components().as_path());
        machine.run(&under("start"));
        (0..1600).for_each(|index| machine.read("/top/big", index * 48..index * 48 + 1));
        machine.run(&["finish"]);
        let report = machine.json(&under("report"));
        assert_residency_eq!(tally(&report), [hit, 0, 1600 - hit]);
        only_disk(&machine, &report);
        let files = &machine.json(&under("show"))["phases"][0]["files"];
        assert_eq!((files.as_array().unwrap().len(), &files[0]["path"]), (1, &"/big".into()));
        shell("umount $1/sysroot $1", &top);
    }
}

#[test]
fn a_program_in_a_fuse_mount_gains_through_its_image_and_the_mount_is_named() {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    pack_snaps(&machine, 1);
    let script = "cd $0; mkdir -p fuse; squashfuse snaps/a_1.snap fuse; cksum fuse/used";
    let root = machine.path("/");
    for is_learned in [false, true] {
        machine.power_cycle();
        machine.run(&["run", "sh", "-ec", script, root.to_str().unwrap()]);
        let report = machine.json(&["report", "--name", "sh"]);
        let doctor = String::from_utf8(machine.output(&["doctor"]).stdout).unwrap();
        shell("umount $1; while pidof -q squashfuse; do sleep 0.02; done", machine.path("/fuse"));
        let [hit, _, missed] = tally(&report);
        assert_residency!(
            (512..600).contains(&(hit + missed)) && (missed == 0) == is_learned,
            "{report}"
        );
        let mount = &report["unserved_mounts"][0];
        assert_eq!(mount["path"], "/fuse");
        assert!(doctor.contains(mount["reason"].as_str().unwrap()), "{doctor}");
    }
}

/// It needs Linux 6.12. Such a mount reads 32 pages for one request, whatever the disk could.
#[test]
fn an_erofs_that_is_mounted_from_a_file_is_loaded_without_a_second_try() {
    let mut machine = Machine::new();
    machine.drive.disk.set_queue("read_ahead_kb", "512").unwrap();
    let script =
        "cd $1; mkdir tree packed; head -c 4M /dev/urandom >tree/used; mkfs.erofs image tree";
    shell(script, machine.path("/"));
    let mount = |machine: &mut Machine| {
        machine.power_cycle();
        let (image, point) = (machine.path("/image"), machine.path("/packed"));
        rustix::mount::mount(image, point, "erofs", MountFlags::RDONLY, None)
            .expect("THIS TEST CANNOT RUN: the kernel cannot mount erofs from a file");
    };
    mount(&mut machine);
    machine.run(&["run", "cksum", machine.path("/packed/used").to_str().unwrap()]);
    shell("umount $1", machine.path("/packed"));
    mount(&mut machine);
    machine.configure("engine = 'fadvise'");
    let calls = machine.scratch.path().join("calls");
    machine.trace(&format!("-o {} -y -e trace=fadvise64", calls.display()));
    machine.run(&["replay", "--name", "cksum"]);
    let resident = machine.resident("/packed/used");
    shell("umount $1", machine.path("/packed"));
    assert_residency_eq!(resident, 1024);
    let calls = std::fs::read_to_string(calls).unwrap();
    let requests = calls.lines().filter(|call| call.contains("/used>"));
    let lengths: Vec<_> = requests.filter_map(|call| call.split(", ").nth(2)).collect();
    assert_residency_eq!(lengths, ["131072"; 32]);
}
