//! The units' lists of system calls, against a boot far larger than an emulated guest's.

use crate::common::{Machine, shell};
use std::fs;

/// strace may be too old to know this one by name.
const CACHESTAT: &str = "syscall_0x1c3";
/// What strace writes of a thread that ends with its process, while outside any call.
const NO_CALL: &str = "???( <detached";

/// What `unit` allows, with systemd's groups spelt out.
fn allowed(unit: &str) -> Vec<String> {
    let text = fs::read_to_string(kit::workspace().join("systemd-units").join(unit)).unwrap();
    let lists = text.lines().filter_map(|line| line.strip_prefix("SystemCallFilter="));
    lists.flat_map(str::split_whitespace).chain(["@default"]).flat_map(spelt_out).collect()
}

fn spelt_out(name: &str) -> Vec<String> {
    if !name.starts_with('@') {
        return vec![name.into()];
    }
    let listing = shell("systemd-analyze syscall-filter $1", name);
    let members = listing.lines().skip(1).map(str::trim);
    members.filter(|line| !line.is_empty() && !line.starts_with('#')).flat_map(spelt_out).collect()
}

/// Runs the command, and has the calls that the unit forbids noted in a file of the unit's name.
fn run_as(machine: &mut Machine, unit: &str, arguments: &[&str]) {
    let log = machine.scratch.path().join(unit);
    let (log, allowed) = (log.display(), allowed(unit).join(",?"));
    machine.trace(&format!("--seccomp-bpf -A -o {log} -e signal=none -e trace=!?{allowed}"));
    machine.run(arguments);
    machine.wrapper.clear();
}

#[test]
fn a_large_boot_makes_no_call_that_its_units_forbid() {
    const UNITS: [&str; 4] = [
        "bootprefetch-initrd.service",
        "bootprefetch.service",
        "bootprefetch-gui.service",
        "bootprefetch-merge.service",
    ];
    let [initrd, root, gui, merge] = UNITS;
    let mut machine = Machine::new();
    let paths: Vec<_> = (0..10_000).map(|file| format!("/many/{file}")).collect();
    paths.iter().for_each(|path| machine.create(path, 1));
    for _ in 0..2 {
        machine.power_cycle();
        run_as(&mut machine, initrd, &["start"]);
        paths[..5000].iter().for_each(|path| machine.read(path, 0..1));
        run_as(&mut machine, root, &["resume"]);
        run_as(&mut machine, gui, &["phase", "gui"]);
        paths[5000..].iter().for_each(|path| machine.read(path, 0..1));
        run_as(&mut machine, merge, &["finish"]);
        // A new name sets the search for successors off.
        machine.create("/many/new", 1);
        run_as(&mut machine, merge, &["merge"]);
    }
    assert_eq!(machine.report()["boots"][1]["files_opened"], 10_000);
    for unit in UNITS {
        let log = fs::read_to_string(machine.scratch.path().join(unit)).unwrap();
        let is_call = |line: &&str| !line.contains(CACHESTAT) && !line.contains(NO_CALL);
        assert_eq!(log.lines().find(is_call), None, "{unit}");
    }
}
