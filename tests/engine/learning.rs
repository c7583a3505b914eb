//! What gets into the plan, and what leaves it.

use crate::common::residency::assert_residency_eq;
use crate::common::{Machine, PAGE, shell, tally};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

#[test]
fn twenty_pages_of_a_large_file_are_planned_and_a_log_is_not() {
    let mut machine = Machine::new();
    machine.create("/big", 51_200);
    machine.create("/var/log/old.log", 4);
    machine.create("/srv/app.log", 4);
    machine.boot(|machine| {
        // With the kernel's usual readahead, which brings in far more.
        shell("for at in $(seq 1000 2000 39000); do dd if=$1 bs=4k skip=$at count=1 of=/dev/null; done", machine.path("/big"));
        for log in ["/var/log/old.log", "/srv/app.log"] {
            machine.read(log, 0..4);
        }
        File::options().append(true).open(machine.path("/srv/app.log")).unwrap().write_all(b"x").unwrap();
    });
    let expected =
        (1000..40_000).step_by(2000).map(|at| ("root".into(), "/big".into(), at..at + 1));
    assert_residency_eq!(machine.plan(), expected.collect::<Vec<_>>());
}

#[test]
fn files_created_rewritten_or_removed_during_the_boot_stay_out() {
    let mut machine = Machine::new();
    ["/kept", "/rewritten", "/replaced", "/removed"]
        .iter()
        .for_each(|path| machine.create(path, 2));
    machine.boot(|machine| {
        machine.create("/created", 2);
        machine.create("/rewritten", 2);
        for path in ["/created", "/rewritten", "/replaced", "/removed"] {
            machine.read(path, 0..2);
        }
        // Opens are handled in batches, and a file that has gone by then is passed over.
        std::thread::sleep(std::time::Duration::from_millis(200));
        machine.create("/draft", 2);
        fs::rename(machine.path("/draft"), machine.path("/replaced")).unwrap();
        fs::remove_file(machine.path("/removed")).unwrap();
        // Opened for writing, as a database is, and only read.
        drop(File::options().write(true).open(machine.path("/kept")).unwrap());
        machine.read("/kept", 0..2);
    });
    // The next boot will read the file that has taken the replaced one's name.
    let expected = ["/replaced", "/kept"].map(|path| ("root".into(), path.into(), 0..2));
    let mut plan = machine.plan();
    plan.sort_by_key(|(_, path, _)| path == "/kept");
    assert_residency_eq!(plan, expected);
}

#[test]
fn a_file_or_a_part_of_one_that_is_no_longer_used_is_gone_after_the_third_boot() {
    for file_system in ["ext4", "xfs", "btrfs"] {
        let mut machine = Machine::on(file_system, slowdisk::DiskModel::None);
        machine.configure("wait = 'always'");
        machine.create("/dropped", 50);
        machine.create("/moved", 1000);
        machine.boot(|machine| {
            machine.read("/dropped", 0..50);
            machine.read("/moved", 100..140);
        });
        for boot in 1..=3 {
            machine.boot(|machine| machine.read("/moved", 700..720));
            assert_residency_eq!(machine.resident("/dropped"), 50, "replay keeps loading it");
            let [hit, missed] = if boot == 1 { [0, 20] } else { [20, 0] };
            assert_residency_eq!(
                tally(&machine.report()),
                [hit, 90, missed],
                "{file_system}, boot {boot}"
            );
            if boot < 3 {
                assert_residency_eq!(machine.planned("/dropped"), [0..50]);
                assert_residency_eq!(machine.planned("/moved"), [100..140, 700..720]);
            }
        }
        assert_residency_eq!(
            machine.plan(),
            [("root".into(), "/moved".into(), 700..720)],
            "{file_system}"
        );
    }
}

#[test]
fn a_page_belongs_to_the_phase_that_used_it_first() {
    let mut machine = Machine::new();
    machine.create("/shared", 1000);
    machine.create("/late", 3);
    machine.boot(|machine| {
        machine.read("/shared", 0..10);
        machine.run(&["phase", "mounts"]);
        machine.read("/shared", 5..20);
        machine.run(&["phase", "my own"]);
        machine.read("/late", 0..3);
    });
    let expected =
        [("root", "/shared", 0..10), ("mounts", "/shared", 10..20), ("my own", "/late", 0..3)];
    let expected = expected.map(|(phase, path, pages)| (phase.into(), path.into(), pages));
    assert_residency_eq!(machine.plan(), expected);

    // Boots that end early do not push out the traces of the phases that they never reach.
    (0..3).for_each(|_| drop(machine.boot(|machine| machine.read("/shared", 0..10))));
    assert_residency_eq!(machine.plan(), expected);
}

#[test]
fn a_program_replayed_from_its_plan_reads_nothing_more_not_even_its_copied_pages() {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    // Position-independent, so it writes relocations into many pages of its own data.
    fs::copy("/usr/bin/perl", machine.path("/perl")).unwrap();
    let start_perl = |machine: &Machine| drop(shell("$1 -e 1", machine.path("/perl")));
    (0..4).for_each(|_| drop(machine.boot(start_perl)));
    machine.power_cycle();
    machine.run(&["replay"]);
    let loaded = machine.resident("/perl");
    assert!(loaded < fs::metadata("/usr/bin/perl").unwrap().len() / PAGE, "only a part is planned");
    start_perl(&machine);
    assert_residency_eq!(machine.resident("/perl"), loaded);
}

#[test]
fn recording_and_replay_change_no_atime() {
    let mut machine = Machine::new();
    machine.drive.options = "strictatime".into();
    machine.configure("wait = 'always'");
    machine.create("/folder/read", 100);
    machine.create("/folder/only-planned", 100);
    let atimes = |machine: &Machine, paths: &[&str]| -> Vec<_> {
        let status = paths.iter().map(|path| fs::metadata(machine.path(path)).unwrap());
        status.map(|status| (status.atime(), status.atime_nsec())).collect()
    };
    machine.boot(|machine| {
        machine.read("/folder/read", 0..10);
        machine.read("/folder/only-planned", 0..10);
        assert_eq!(fs::read_dir(machine.path("/folder")).unwrap().count(), 2);
    });
    let untouched = ["/", "/folder", "/folder/only-planned", "/etc/bootprefetch/config.toml"];
    let before = atimes(&machine, &untouched);
    let mut after_reading = Vec::new();
    machine.boot(|machine| {
        machine.read("/folder/read", 0..10);
        after_reading = atimes(machine, &["/folder/read"]);
        std::thread::sleep(std::time::Duration::from_millis(30));
    });
    machine.run(&["replay"]);
    machine.run(&["merge"]);
    assert_eq!(atimes(&machine, &untouched), before);
    assert_eq!(atimes(&machine, &["/folder/read"]), after_reading);
}

#[test]
fn any_name_is_recorded_even_under_nix_store_and_an_empty_plan_is_explained() {
    let mut machine = Machine::new();
    assert!(machine.boot(|_| ()).contains("was read, so there is nothing to learn"));
    let name = OsStr::from_bytes(b"/nix/store/a\xff\\x\n\x1b[2J b\\c");
    machine.create(name, 1);
    (0..2).for_each(|_| drop(machine.boot(|machine| machine.read(name, 0..1))));
    assert_residency_eq!(machine.planned("/nix/store/a\\xff\\x5cx\n\x1b[2J b\\c"), [0..1]);
    let text = String::from_utf8(machine.output(&["show"]).stdout).unwrap();
    assert!(text.contains("/nix/store/a\\xff\\x5cx\\x0a\\x1b[2J b\\c\n"), "{text}");
}

#[test]
fn excluded_files_stay_out_and_a_mount_table_overrides_the_list() {
    let mut machine = Machine::new();
    machine.configure("exclude = ['*.iso', '/srv/cache']\n[mount.'/home']\nexclude = ['Videos']");
    let paths = ["/a.iso", "/srv/cache/deep/b", "/srv/cached", "/home/u/c.iso", "/home/u/Videos/d"];
    paths.iter().for_each(|path| machine.create(path, 1));
    machine.boot(|machine| paths.iter().for_each(|path| machine.read(path, 0..1)));
    let mut planned: Vec<_> = machine.plan().into_iter().map(|(_, path, _)| path).collect();
    planned.sort();
    assert!(planned.iter().all(|path| [paths[2], paths[3]].contains(&&**path)), "{planned:?}");
    assert_residency_eq!(planned, ["/home/u/c.iso", "/srv/cached"]);
}

#[test]
fn the_state_is_private_and_a_repeated_merge_changes_nothing() {
    let mut machine = Machine::new();
    machine.create("/kept", 8);
    machine.create("/gone", 8);
    machine.boot(|machine| ["/kept", "/gone"].iter().for_each(|path| machine.read(path, 0..8)));
    let state = machine.path("/var/lib/bootprefetch");
    let mode = |path: &std::path::Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(&state), 0o700);
    let modes: Vec<_> =
        fs::read_dir(&state).unwrap().map(|entry| mode(&entry.unwrap().path())).collect();
    assert_eq!(modes, [0o600; 4]);

    let listing = || shell("cd $1; ls -li --full-time; cksum *", &state);
    let before = listing();
    machine.run(&["merge"]);
    assert_eq!(listing(), before);
    fs::remove_file(machine.path("/gone")).unwrap();
    machine.run(&["merge"]);
    assert_residency_eq!(machine.plan(), [("root".into(), "/kept".into(), 0..8)]);
}

#[test]
fn without_page_flags_files_take_turns_to_sit_out_so_that_the_plan_still_shrinks() {
    let mut machine = Machine::new();
    shell("mount --bind /dev/null $1", "/proc/kpageflags");
    machine.configure("wait = 'always'");
    machine.create("/moved", 1000);
    let log = machine.boot(|machine| machine.read("/moved", 100..140));
    assert!(log.contains("/proc/kpageflags cannot be read"), "{log}");
    assert_eq!(machine.report()["probe"], "mincore");
    (0..15).for_each(|_| drop(machine.boot(|machine| machine.read("/moved", 700..720))));
    assert_residency_eq!(machine.planned("/moved"), [700..720]);
}

#[test]
fn one_boots_flood_of_reads_is_not_replayed() {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    machine.create("/needed", 500);
    machine.create("/archive", 80_000);
    let usual = |machine: &Machine| machine.read("/needed", 0..500);
    machine.boot(usual);
    machine.boot(|machine| {
        shell("cat $1 >/dev/null", machine.path("/archive"));
        usual(machine);
    });
    machine.boot(usual);
    assert_residency_eq!(tally(&machine.report()), [500, 0, 0]);
}

#[test]
fn the_pages_that_journald_looks_up_are_loaded_but_not_listed() {
    use linux::sys::mapping::Mapping;
    use std::os::fd::AsFd;
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    let [active, appended, archived] = ["system", "user-1000", "system@1"]
        .map(|name| format!("/var/log/journal/id/{name}.journal"));
    [&active, &appended, &archived].iter().for_each(|path| machine.create(path, 100));
    machine.power_cycle();
    machine.run(&["start"]);
    let mappings = [&active, &archived].map(|path| {
        let file = File::open(machine.path(path)).unwrap();
        let mut mapping = Mapping::new(file.as_fd(), (0..100).into()).unwrap();
        mapping.touch(&[70], tempfile::tempfile().unwrap().as_fd()).unwrap();
        mapping
    });
    machine.read(&appended, 0..1);
    machine.run(&["phase", "mounts"]);
    for path in [&active, &appended] {
        File::options().append(true).open(machine.path(path)).unwrap().write_all(b"x").unwrap();
    }
    machine.run(&["finish"]);
    drop(mappings);
    assert_eq!(machine.plan(), []);
    machine.boot(|machine| {
        assert_residency_eq!(
            [&active, &appended, &archived].map(|path| machine.resident(path)),
            [1, 0, 0]
        );
    });
}
