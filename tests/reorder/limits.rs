//! Runs that meet their time limit.

use crate::common::{Machine, PAGE, shell};
use crate::fixture::*;
use slowdisk::WriteFault;

const SMALL_FILES: u64 = 1200;

/// Small files that lie in 40 rows, and are read in another order.
fn learned_from_rows() -> Machine {
    let mut machine = Machine::new();
    machine.configure("device = 'hdd'\nreorder_at_shutdown = true\nreorder_limit_seconds = 1.5");
    for number in 0..SMALL_FILES {
        machine.write(name(number), contents(&name(number), 32 << 10));
        if number % 30 == 29 {
            (0..16).for_each(|unread| machine.create(format!("/gaps/{number}-{unread}"), 8));
            shell("sync -f $1", machine.path("/"));
        }
    }
    let order = (0..SMALL_FILES).map(|number| name(number * 337 % SMALL_FILES));
    machine.boot(|machine| order.for_each(|path| machine.read(path, 0..8)));
    machine
}

#[test]
#[ignore = "slow"]
fn limited_runs_each_gain_and_together_reach_the_layout_of_a_whole_run() {
    let mut machine = learned_from_rows();
    let before = inventory(&machine.path("/"));
    let jumps = |machine: &Machine| reorder(machine, &["--dry-run"])["jumps_before"].as_u64();
    let mut history = vec![jumps(&machine).unwrap()];
    for _ in 0..20 {
        // The first batch uses up the limit, however fast the machine is.
        machine.trace(
            "--seccomp-bpf -o /dev/null -e trace=syncfs -e inject=syncfs:delay_exit=1500ms:when=1",
        );
        let said = machine.run(&["reorder", "--at-shutdown"]);
        machine.wrapper.clear();
        history.push(jumps(&machine).unwrap());
        if !said.contains("out of time") {
            break;
        }
    }
    println!("jumps: {history:?}");
    let runs = history.len() - 1;
    assert!(runs > 2, "too few runs were cut short to show anything: {history:?}");
    assert!(history.is_sorted_by(|earlier, later| later <= earlier), "{history:?}");
    // Each run has a region of its own, and a jump may lie between two of them.
    assert!(history[runs] <= runs as u64 && history[0] > 30, "{history:?}");
    machine.power_cycle();
    assert_eq!(inventory(&machine.path("/")), before);
}

#[test]
fn a_run_that_was_killed_is_made_good_at_shutdown() {
    let mut machine = learned_from_rows();
    machine.trace("-o /dev/null -e trace=syncfs -e inject=syncfs:signal=KILL:when=7");
    assert!(!machine.output(&["reorder"]).status.success());
    machine.wrapper.clear();
    machine.configure("device = 'hdd'\nreorder_at_shutdown = true\nreorder_limit_seconds = 30");
    let account = reorder(&machine, &["--at-shutdown"]);
    assert!(account["jumps_after"].as_u64() < Some(3), "{account}");
}

/// More files than a batch holds, each with a page for the boot and one for a command.
fn learned_in_two_plans() -> Machine {
    let mut machine = Machine::new();
    machine.configure("device = 'hdd'\nreorder_at_shutdown = true\nreorder_limit_seconds = 30");
    let paths: Vec<_> = (0..250).map(name).collect();
    paths.iter().for_each(|path| machine.write(path, contents(path, 80 * PAGE)));
    machine.boot(|machine| paths.iter().for_each(|path| machine.read(path, 0..1)));
    machine.power_cycle();
    let later = "for file in $1/*/*; do dd if=$file bs=4k skip=40 count=1 of=/dev/null; done";
    machine.run(&["run", "sh", "-c", later, "sh", machine.path("/files").to_str().unwrap()]);
    machine
}

#[test]
fn a_file_is_checked_in_each_batch_that_has_a_part_of_it() {
    let mut machine = learned_in_two_plans();
    let before = inventory(&machine.path("/"));
    let late_page = &contents(&name(3), 41 * PAGE)[40 * PAGE as usize..];
    machine.drive.disk.spoil_writes_of(late_page, [None, Some(WriteFault::Corrupted)]);
    let message = machine.refusal(&["reorder", "--at-shutdown"]);
    assert!(message.contains("its move: it was moved back"), "{message}");
    machine.power_cycle();
    assert_eq!(inventory(&machine.path("/")), before);
}

#[test]
fn a_limited_run_keeps_the_order_of_use_across_batches() {
    let mut machine = learned_in_two_plans();
    let before = inventory(&machine.path("/"));
    assert_eq!(reorder(&machine, &["--at-shutdown"])["moved_bytes"], 500 * PAGE);
    let blocks = |page: u64| -> Vec<u64> {
        let script =
            format!("filefrag -b4096 -e $1/*/* | awk '$2 == \"{page}..\" {{print $4 + 0}}'");
        shell(&script, machine.path("/files")).lines().map(|at| at.parse().unwrap()).collect()
    };
    let (early, late) = (blocks(0), blocks(40));
    assert!(early.len() == 250 && early.iter().max() < late.iter().min(), "{early:?} {late:?}");
    machine.power_cycle();
    assert_eq!(inventory(&machine.path("/")), before);
}
