//! Whatever would run without `run` runs with it.

use crate::common::cgroup::LimitedGroup;
use crate::common::residency::assert_residency_eq;
use crate::common::{Machine, eventually};
use slowdisk::DiskModel;
use std::process::Stdio;

const FILES: usize = 11_000;

/// A machine with a plan for `sh`, and the script that reads its files.
fn with_a_large_plan() -> (Machine, String) {
    let mut machine = Machine::new();
    (0..FILES).for_each(|file| machine.create(format!("/many/{}/{file}", file / 100), 3));
    let script = format!("cd {}; cat */* >/dev/null", machine.path("/many").display());
    machine.power_cycle();
    machine.run(&["run", "sh", "-c", &script]);
    assert_residency_eq!(planned_files(&machine, "sh").len(), FILES);
    (machine, script)
}

fn planned_files(machine: &Machine, name: &str) -> Vec<String> {
    let plan = machine.json(&["show", "--name", name]);
    let files = plan["phases"][0]["files"].as_array().unwrap().iter();
    files.map(|file| file["path"].as_str().unwrap().to_owned()).collect()
}

#[track_caller]
fn assert_ends_with_7(machine: &Machine, script: &str) {
    let output = machine.output(&["run", "sh", "-c", &format!("set -e; {script}; exit 7")]);
    let log = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(7), "{:?}: {log}", machine.wrapper);
}

#[test]
#[ignore = "slow"]
fn in_little_memory_the_command_lives_and_the_plan_forgets_nothing() {
    let (mut machine, reads) = with_a_large_plan();
    let holds_56_mib = "dd if=/dev/zero of=/dev/null bs=56M count=20 status=none";
    let then_reads = format!("{holds_56_mib}; {reads}");
    for (mib, script) in
        [(64, &then_reads), (16, &reads), (40, &reads)].into_iter().chain([(96, &reads); 4])
    {
        machine.power_cycle();
        let group = LimitedGroup::memory(mib);
        machine.wrapper = group.wrapper();
        assert_ends_with_7(&machine, script);
    }
    machine.wrapper.clear();
    assert_residency_eq!(planned_files(&machine, "sh").len(), FILES);
    let runs = machine.json(&["report", "--name", "sh"])["boots"].as_array().unwrap().len();
    assert!(runs >= 5, "only {runs} runs were learned from");
}

#[test]
fn with_few_tasks_or_descriptors_the_command_has_them_all() {
    let mut machine = Machine::new();
    (0..300).for_each(|file| machine.create(format!("/many/{file}"), 1));
    let reads = format!("cat {}/* >/dev/null", machine.path("/many").display());
    machine.run(&["run", "sh", "-c", &reads]);
    for (tasks, children) in [(1, 0), (5, 4), (60, 59), (100, 99)] {
        machine.power_cycle();
        let group = LimitedGroup::tasks(tasks);
        machine.wrapper = group.wrapper();
        assert_ends_with_7(&machine, &format!("{}wait", "sleep 0.3 & ".repeat(children)));
    }
    for limit in [12, 18, 25, 34, 50, 300] {
        for may_raise in [true, false] {
            machine.power_cycle();
            let bounds = if may_raise { "+sys_resource" } else { "-sys_resource" };
            let words = format!("setpriv --bounding-set={bounds} prlimit --nofile={limit}");
            machine.wrapper = words.split(' ').map(String::from).collect();
            assert_ends_with_7(&machine, &format!("test $(ulimit -Hn) = {limit}; {reads}"));
        }
    }
}

#[test]
fn a_burst_of_forks_gets_every_task_of_the_limit_and_the_run_is_still_learned() {
    let mut machine = Machine::new();
    machine.create("/file", 1);
    // The children end when their parent closes the pipe.
    let burst = r#"open(my $file, "<", shift); <$file>; pipe(my $out, my $in); my $tasks = 1;
        while ((my $pid = syscall(57)) >= 0) {
            if (!$pid) { close $in; <$out>; syscall(60, 0) }
            $tasks++;
        }
        close $in; 1 while wait > 0; print $tasks"#;
    let file = machine.path("/file");
    for limit in [100, 1500] {
        let name = limit.to_string();
        for wrapper in [&["run", "--name", &name][..], &["log", "-o", "/dev/null"]] {
            let group = LimitedGroup::tasks(limit);
            machine.wrapper = group.wrapper();
            let mut command = machine.command(wrapper);
            let tasks = kit::run(command.args(["--", "perl", "-e", burst]).arg(&file)).unwrap();
            assert_eq!(tasks, name, "{wrapper:?}");
            machine.wrapper.clear();
        }
        assert_residency_eq!(planned_files(&machine, &name), ["/file"]);
    }
}

#[test]
fn the_command_outlives_its_recorder() {
    let machine = Machine::new();
    let siblings = "$(cat /proc/$PPID/task/$PPID/children)";
    assert_ends_with_7(
        &machine,
        &format!("for pid in {siblings}; do [ $pid = $$ ] || kill -9 $pid; done"),
    );
    assert!(machine.refusal(&["show", "--name", "sh"]).contains("no plan"));
}

#[test]
fn during_a_reorder_the_command_runs_alone() {
    let mut machine = Machine::on("ext4", DiskModel::Sd);
    machine.create("/file", 8000);
    machine.drive.model = DiskModel::None;
    machine.boot(|machine| machine.read("/file", 0..8000));
    machine.drive.model = DiskModel::Sd;
    machine.power_cycle();
    let mut reorder =
        machine.command(&["reorder", "--force"]).stdout(Stdio::null()).spawn().unwrap();
    eventually("the move has begun", || machine.drive.disk.counters().bytes > 2 << 20);
    let log = machine.run(&["run", "true"]);
    assert!(log.contains("`reorder` is at work, so the command runs without"), "{log}");
    assert!(reorder.wait().unwrap().success());
}

#[test]
fn with_own_files_ten_runs_at_once_learn_one_file_each() {
    let mut machine = Machine::new();
    (0..10).for_each(|number| machine.create(format!("/{number}"), 4));
    machine.power_cycle();
    // Each reads once all are recording, in a grandchild that ends at once.
    let script = "cd $0; : >ready$1; until [ $(ls ready* | wc -l) = 10 ]; do sleep 0.05; done
        (cat root/$1 >/dev/null &); sleep 0.5";
    let runs: Vec<_> = (0..10)
        .map(|number| {
            let name = number.to_string();
            let mut run =
                machine.command(&["run", "--own-files", "--name", &name, "sh", "-c", script]);
            run.arg(machine.scratch.path()).arg(name).spawn().unwrap()
        })
        .collect();
    runs.into_iter().for_each(|mut run| assert!(run.wait().unwrap().success()));
    for number in 0..10 {
        let planned = planned_files(&machine, &number.to_string());
        assert!(planned.iter().all(|path| *path == format!("/{number}")), "{planned:?}");
        assert_residency_eq!(planned.len(), 1);
    }
}
