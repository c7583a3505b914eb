//! The second tier: the first minutes of work after a boot.

use crate::common::residency::{assert_residency_eq, eventually_resident};
use crate::common::{Machine, eventually, shell};
use std::fs;
use std::process::{Child, Stdio};

fn is_listening(later: &Child) -> bool {
    let threads = fs::read_dir(format!("/proc/{}/task", later.id())).unwrap().flatten();
    let mut names =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("comm")).ok());
    names.any(|name| name == "sampler\n")
}

/// A boot that reads the start of `/app`, and then `work` until the shutdown.
fn boot_and(machine: &mut Machine, work: impl FnOnce(&Machine)) {
    machine.power_cycle();
    machine.run(&["start"]);
    let later = machine.command(&["later"]).stderr(Stdio::piped()).spawn().unwrap();
    machine.read("/app", 0..100);
    assert!(!is_listening(&later), "it did not wait for the boot's recording to end");
    machine.run(&["finish"]);
    eventually("the second tier records", || is_listening(&later));
    work(machine);
    shell("kill $1", later.id().to_string());
    let output = later.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn what_work_usually_needs_is_loaded_after_the_boot_and_stays_out_of_its_plan() {
    let mut machine = Machine::new();
    for path in ["/app", "/monday", "/tuesday"] {
        machine.create(path, 1000);
    }
    for document in ["/monday", "/tuesday"] {
        boot_and(&mut machine, |machine| {
            machine.read("/app", 500..700);
            machine.read(document, 0..50);
        });
    }
    assert_residency_eq!(machine.planned("/app"), [0..100]);
    boot_and(&mut machine, |machine| {
        eventually_resident("the usual pages are loaded", || machine.resident("/app") == 300);
        assert_eq!(["/monday", "/tuesday"].map(|path| machine.resident(path)), [0, 0]);
    });
}

#[test]
fn it_keeps_to_the_memory_budget() {
    let mut machine = Machine::new();
    machine.create("/app", 4000);
    boot_and(&mut machine, |machine| machine.read("/app", 1000..4000));
    machine.configure("memory = '2M'\nlater_seconds = 1");
    machine.boot(|_| ());
    assert!(machine.run(&["later"]).contains("to fit the memory budget"));
    assert_residency_eq!(machine.resident("/app"), 100 + 512);
}

#[test]
fn it_does_nothing_if_turned_off_or_if_the_boot_was_not_recorded() {
    let mut machine = Machine::new();
    machine.configure("later_seconds = 0.2");
    machine.run(&["later"]);
    machine.configure("later_seconds = 0");
    machine.boot(|_| ());
    machine.run(&["later"]);
    let traces = machine.path("/var/lib/bootprefetch/later.traces");
    assert!(!traces.exists());
    machine.configure("later_seconds = 0.2");
    machine.run(&["later"]);
    assert!(traces.exists());
}

#[test]
fn it_records_only_where_the_kernel_arguments_let_the_boot_do_so() {
    let mut machine = Machine::new();
    machine.configure("later_seconds = 0.2");
    machine.boot(|_| ());
    for (mode, records) in [("replay", false), ("log", false), ("record", true)] {
        machine.cmdline = format!("bootprefetch.mode={mode}");
        machine.run(&["later"]);
        assert_eq!(machine.path("/var/lib/bootprefetch/later.traces").exists(), records, "{mode}");
    }
}
