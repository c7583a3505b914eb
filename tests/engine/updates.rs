//! Names that change with an update.

use crate::common::residency::assert_residency_eq;
use crate::common::{Machine, shell};

/// The old name and the new one of each versioned directory or file. `*` is a file's own name.
const UPDATES: [(&str, &str); 6] = [
    ("/usr/lib/modules/6.1.0-27-amd64/kernel/*.ko", "/usr/lib/modules/6.1.0-28-amd64/kernel/*.ko"),
    ("/usr/lib/lib*.so.2.6.0", "/usr/lib/lib*.so.2.7.0"),
    (
        "/nix/store/0c7nlq2xhyfkv1mwp9sd4a8ribgj5z36-tool-1.6/lib/*-1.6.so",
        "/nix/store/w3k8dzp5yqj2m7x0hn1vb4cf9lrsag6i-tool-1.7/lib/*-1.7.so",
    ),
    ("/snap/tool/9/*", "/snap/tool/10/*"),
    (
        "/ostree/deploy/os/deploy/3f9a1c07d2b84e6f5a0c9d1e7b2f4a68.0/usr/*",
        "/ostree/deploy/os/deploy/b71e40c9a5d2f8361c0e7a94d5b3f28e.0/usr/*",
    ),
    (
        "/var/lib/flatpak/app/org.x.App/x86_64/stable/9d0e5b7a31c84f26e1a7c3b5d8f04692/files/*",
        "/var/lib/flatpak/app/org.x.App/x86_64/stable/27c4f1e8b09a6d35f7e2c1a4b8d6930e/files/*",
    ),
];

fn files(pattern: &str, kind: &str) -> Vec<String> {
    (0..10).map(|number| pattern.replace('*', &format!("{kind}{number}"))).collect()
}

fn install(machine: &Machine, pattern: &str, pages: u64) {
    for path in [files(pattern, "used"), files(pattern, "idle")].concat() {
        machine.create(path, pages);
    }
}

#[test]
fn the_boot_after_an_update_loads_the_successors_of_the_used_files_only() {
    for old_stays in [false, true] {
        let mut machine = Machine::new();
        UPDATES.iter().for_each(|(old, _)| install(&machine, old, 8));
        let leftover = "/usr/lib/modules/6.1.0-26-amd64/kernel/*.ko";
        install(&machine, leftover, 8);
        machine.boot(|machine| {
            let used = UPDATES.iter().flat_map(|(old, _)| files(old, "used"));
            used.for_each(|path| machine.read(path, 0..8));
        });
        for (old, new) in UPDATES {
            install(&machine, new, 9);
            if !old_stays {
                let differs = old.split('/').zip(new.split('/')).position(|(a, b)| a != b).unwrap();
                let top: Vec<_> = old.split('/').take(differs + 1).collect();
                shell(&format!("rm -r $1{}", top.join("/")), machine.path("/"));
            }
        }
        machine.run(&["merge"]);
        let plan = machine.plan();
        machine.run(&["merge"]);
        assert_eq!(machine.plan(), plan);
        machine.power_cycle();
        machine.run(&["replay"]);
        let loaded = |pattern, kind| -> u64 {
            files(pattern, kind).iter().map(|path| machine.resident(path)).sum()
        };
        for (_, new) in UPDATES {
            assert_residency_eq!(
                [loaded(new, "used"), loaded(new, "idle")],
                [90, 0],
                "{new}, {old_stays}"
            );
        }
        assert_eq!(loaded(leftover, "used"), 0);
    }
}

#[test]
fn a_wrong_guess_lasts_for_one_boot() {
    let mut machine = Machine::new();
    machine.create("/opt/tool-1/program", 8);
    let usual = |machine: &Machine| machine.read("/opt/tool-1/program", 0..8);
    machine.boot(usual);
    machine.create("/opt/tool-2/program", 8);
    machine.run(&["merge"]);
    assert_residency_eq!(machine.planned("/opt/tool-2/program"), [0..8]);
    machine.boot(usual);
    machine.run(&["merge"]);
    assert_eq!(machine.planned("/opt/tool-2/program"), []);
}

#[test]
fn a_library_is_followed_to_its_next_soname_and_not_to_its_link() {
    let mut machine = Machine::new();
    machine.create("/lib/libicu.so.72.1", 8);
    machine.boot(|machine| machine.read("/lib/libicu.so.72.1", 0..8));
    machine.create("/lib/libicu.so.73.1", 8);
    shell("cd $1; rm libicu.so.72.1; ln -s libicu.so.73.1 libicu.so.73", machine.path("/lib"));
    machine.run(&["merge"]);
    assert_residency_eq!(machine.plan(), [("root".into(), "/lib/libicu.so.73.1".into(), 0..8)]);
}

#[test]
fn the_search_for_successors_ends_in_time_and_keeps_no_writer_waiting() {
    let mut machine = Machine::new();
    let libraries = |version| (0..40).map(move |dir| format!("/lib/{dir}/a-{version}.so"));
    libraries(1).for_each(|path| machine.create(path, 1));
    machine.boot(|machine| libraries(1).for_each(|path| machine.read(path, 0..1)));
    libraries(2).for_each(|path| machine.create(path, 1));
    // Each of the 40 directories now takes half a second to enter.
    let calls = machine.scratch.path().join("calls");
    let slowly = "-e trace=open_tree,flock -e inject=open_tree:delay_enter=500000";
    machine.trace(&format!("-o {} {slowly}", calls.display()));
    let log = machine.run(&["merge"]);
    machine.wrapper.clear();
    assert!(log.contains("was ended after 5 s"), "{log}");
    assert_residency_eq!(libraries(1).filter(|path| machine.planned(path) == [0..1]).count(), 40);
    let calls = std::fs::read_to_string(calls).unwrap();
    assert!(calls.rfind("open_tree").unwrap() < calls.find("flock").unwrap(), "{calls}");
}
