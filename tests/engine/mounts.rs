//! Which file systems count, and files opened from other namespaces.

use crate::common::residency::{assert_residency, assert_residency_eq};
use crate::common::{Drive, Machine, shell, tally};
use slowdisk::DiskModel;
use std::time::Duration;

#[test]
fn files_opened_in_another_namespace_get_their_own_names() {
    let mut machine = Machine::new();
    ["/srv/private", "/srv/bound", "/srv/rooted"].iter().for_each(|path| machine.create(path, 2));
    machine.create("/elsewhere", 0);
    std::fs::copy("/bin/busybox", machine.path("/busybox")).unwrap();
    machine.boot(|machine| {
        let script = "cd $1; cat srv/private; mount --bind srv/bound elsewhere; cat elsewhere
                      mkdir old; pivot_root . old; /busybox cat /srv/rooted";
        shell(&format!("unshare -m sh -ec '{script}' sh $1 >/dev/null"), machine.path("/"));
    });
    for path in ["/srv/private", "/srv/bound", "/srv/rooted"] {
        assert_residency_eq!(machine.planned(path), [0..2], "{path}");
    }
}

#[test]
fn only_what_lies_under_the_root_is_recorded() {
    let mut machine = Machine::new();
    ["/system/inside", "/outside", "/system/outside"]
        .iter()
        .for_each(|path| machine.create(path, 2));
    machine.power_cycle();
    let root = machine.path("/system");
    let under = |command| [command, "--root", root.to_str().unwrap()];
    machine.run(&under("start"));
    ["/system/inside", "/outside"].iter().for_each(|path| machine.read(path, 0..2));
    machine.run(&["finish"]);
    let files = &machine.json(&under("show"))["phases"][0]["files"];
    assert!(files.as_array().unwrap().iter().all(|file| file["path"] == "/inside"), "{files}");
    assert_residency_eq!(files.as_array().unwrap().len(), 1);
}

#[test]
fn a_disk_mounted_later_is_recorded_replayed_and_can_be_unmounted_meanwhile() {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    let mut home = Drive::new("xfs", DiskModel::None, &machine.path("/home"));
    machine.create("/home/user/file", 8);
    home.unmount();
    for expected in [[0, 0, 8], [8, 0, 0]] {
        machine.boot(|machine| {
            home.remount();
            machine.run(&["phase", "mounts"]);
            machine.read("/home/user/file", 0..8);
            machine.run(&["phase", "gui"]);
            home.unmount();
        });
        assert_residency_eq!(tally(&machine.report()), expected);
        // As at a shutdown, when /home has gone already.
        machine.run(&["merge"]);
        assert_residency_eq!(machine.planned("/home/user/file"), [0..8]);
    }
}

#[test]
fn a_disk_that_is_mounted_for_a_moment_always_unmounts_and_one_that_stays_is_recorded() {
    let mut machine = Machine::new();
    let mut disk = Drive::new("ext4", DiskModel::None, &machine.path("/mnt"));
    (0..=50).for_each(|file| machine.create(format!("/mnt/{file}"), 1));
    disk.unmount();
    machine.boot(|machine| {
        for file in 0..50 {
            disk.remount();
            std::thread::sleep(Duration::from_millis(20));
            machine.read(format!("/mnt/{file}"), 0..0);
            disk.unmount();
        }
        disk.remount();
        std::thread::sleep(Duration::from_secs(2));
        machine.read("/mnt/50", 0..1);
    });
    assert_residency_eq!(machine.plan(), [("root".into(), "/mnt/50".into(), 0..1)]);
    disk.unmount();
}

#[test]
fn mounting_another_disk_does_not_restart_the_roots_replay() {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    machine.wrapper = vec!["env".into(), "BOOTPREFETCH_LOG=debug".into()];
    let mut home = Drive::new("xfs", DiskModel::None, &machine.path("/home"));
    let paths = ["/file", "/home/file"];
    paths.iter().for_each(|path| machine.create(path, 8));
    home.unmount();
    for replays in [0, 1] {
        let mut log = String::new();
        let rest = machine.boot(|machine| {
            home.remount();
            log = machine.run(&["phase", "mounts"]);
            paths.iter().for_each(|path| machine.read(path, 0..8));
        });
        home.unmount();
        log += &rest;
        assert_eq!(log.matches("pages of metadata").count(), replays, "{log}");
    }
}

#[test]
fn removable_media_and_memory_stay_out() {
    let mut machine = Machine::new();
    machine.power_cycle();
    let mut stick = Drive::new("ext4", DiskModel::None, &machine.path("/media/stick"));
    shell("mkdir $1; mount -t tmpfs none $1", machine.path("/tmp"));
    let paths = ["/media/stick/file", "/tmp/file", "/file"];
    paths.iter().for_each(|path| machine.create(path, 1));
    machine.run(&["start"]);
    paths.iter().for_each(|path| machine.read(path, 0..1));
    machine.run(&["finish"]);
    assert!(machine.plan().iter().all(|(_, path, _)| path == "/file"), "{:?}", machine.plan());
    assert_residency_eq!(machine.plan(), [("root".into(), "/file".into(), 0..1)]);
    stick.unmount();
}

#[test]
fn with_a_separate_var_the_root_is_replayed_before_it_is_mounted() {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    let mut var = Drive::new("ext4", DiskModel::None, &machine.path("/var"));
    ["/usr/early", "/var/late"].iter().for_each(|path| machine.create(path, 8));
    for loaded in [0, 8] {
        var.unmount();
        machine.boot(|machine| {
            assert_residency_eq!(machine.resident("/usr/early"), loaded);
            machine.read("/usr/early", 0..8);
            var.remount();
            machine.run(&["phase", "mounts"]);
            assert_residency_eq!(machine.resident("/var/late"), loaded);
            machine.read("/var/late", 0..8);
        });
    }
    assert_residency_eq!(tally(&machine.report()), [16, 0, 0]);
    let early = std::fs::read(machine.path("/etc/bootprefetch/early.plan")).unwrap();
    assert!(!early.windows(9).any(|part| part == b"/var/late"));
}

#[test]
fn btrfs_subvolumes_are_recorded_and_replayed() {
    let mut machine = Machine::on("btrfs", DiskModel::None);
    shell(
        "cd $1; for name in @ @home @/nested; do btrfs subvolume create $name; done; mkdir @/home",
        machine.path("/"),
    );
    machine.write("/@/etc/bootprefetch/config.toml", "wait = 'always'");
    ["/@/file", "/@home/file", "/@/nested/file"].iter().for_each(|path| machine.create(path, 8));
    machine.drive.options = "subvol=@".into();
    for expected in [[0, 0, 24], [24, 0, 0]] {
        machine.boot(|machine| {
            let device = machine.drive.disk.device().display();
            shell(&format!("mount -o subvol=@home {device} $1"), machine.path("/home"));
            machine.run(&["phase", "mounts"]);
            ["/file", "/home/file", "/nested/file"]
                .iter()
                .for_each(|path| machine.read(path, 0..8));
        });
        assert_residency_eq!(tally(&machine.report()), expected);
        shell("umount $1", machine.path("/home"));
    }
}

#[test]
fn a_compressed_image_under_an_overlay_is_recorded_and_replayed() {
    for pack in ["mksquashfs tree image -quiet", "mkfs.erofs image tree"] {
        let mut machine = Machine::new();
        machine.write("/tree/etc/bootprefetch/config.toml", "wait = 'always'");
        shell(
            &format!(
                "cd $1; head -c 1M /dev/urandom >tree/file; {pack}; mkdir lower upper work top"
            ),
            machine.path("/"),
        );
        let top = machine.path("/top");
        let under = |command| [command, "--root", top.to_str().unwrap()];
        for hit in [0, 40] {
            machine.power_cycle();
            let layers = "lowerdir=lower,upperdir=upper,workdir=work";
            shell(
                &format!("cd $1; mount -o ro image lower; mount -t overlay -o {layers} none top"),
                machine.path("/"),
            );
            machine.run(&under("start"));
            machine.read("/top/file", 32..72);
            machine.run(&["finish"]);
            let [hits, _, missed] = tally(&machine.json(&under("report")));
            assert_residency_eq!([hits, missed], [hit, 40 - hit], "{pack}");
            shell("cd $1; umount top; umount -d lower", machine.path("/"));
        }
    }
}

#[test]
fn the_compressed_extents_of_btrfs_have_addresses() {
    let mut machine = Machine::on("btrfs", DiskModel::None);
    machine.drive.options = "compress-force=zstd".into();
    machine.power_cycle();
    machine.create("/file", 256);
    machine.boot(|machine| machine.read("/file", 0..256));
    assert!(shell("filefrag -v $1", machine.path("/file")).contains("encoded"));
    let plan: model::plan::Plan =
        engine::store::load_path(&machine.path(crate::common::PLAN)).unwrap();
    let file = plan.files.iter().find(|file| file.path.to_text() == "/file").unwrap();
    let extents = &file.placement.as_ref().unwrap().extents;
    assert_residency_eq!(extents.iter().map(|extent| extent.pages.len().0).sum::<u64>(), 256);
    assert!(extents.iter().all(|extent| extent.address.0 > 0), "{extents:?}");
}

#[test]
fn names_on_a_mount_that_has_gone_stay_out_of_the_early_plan() {
    let machine = Machine::new();
    let _var = Drive::new("ext4", DiskModel::None, &machine.path("/var"));
    let mut home = Drive::new("ext4", DiskModel::None, &machine.path("/home"));
    ["/file", "/home/secret"].iter().for_each(|path| machine.create(path, 8));
    machine.run(&["start"]);
    ["/file", "/home/secret"].iter().for_each(|path| machine.read(path, 0..8));
    machine.run(&["finish"]);
    home.unmount();
    machine.run(&["merge"]);
    let has = |file, name| {
        String::from_utf8_lossy(&std::fs::read(machine.path(file)).unwrap()).contains(name)
    };
    assert_residency!(has(crate::common::PLAN, "/home/secret"));
    assert!(!has("/etc/bootprefetch/early.plan", "secret"));
}
