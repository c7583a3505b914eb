//! The same loop around one command.

use crate::common::residency::assert_residency_eq;
use crate::common::{Machine, eventually, shell, tally};
use slowdisk::DiskModel;
use std::io::Write;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Stdio;

#[test]
fn a_command_learns_under_its_own_name_and_leaves_the_boots_plan_alone() {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    machine.create("/file", 30);
    let file = machine.path("/file");
    for expected in [[0, 0, 30], [30, 0, 0]] {
        machine.power_cycle();
        assert_eq!(machine.run(&["run", "--", "/usr/bin/cksum", file.to_str().unwrap()]), "");
        assert_residency_eq!(tally(&machine.json(&["report", "--name", "cksum"])), expected);
    }
    machine.power_cycle();
    machine.run(&["replay", "--name", "cksum"]);
    assert_residency_eq!(machine.resident("/file"), 30);
    assert!(machine.refusal(&["show"]).contains("there is no plan yet"));
}

#[test]
fn streams_and_exit_status_pass_through() {
    let machine = Machine::new();
    let mut command = machine.command(&["run", "--", "sh", "-c", "cat; echo aside >&2; exit 42"]);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(b"\xffin").unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &*output.stdout), (Some(42), &b"\xffin"[..]));
    assert!(output.stderr.starts_with(b"aside\n"));
    assert_eq!(machine.output(&["run", "sh", "-c", "kill -INT $$"]).status.signal(), Some(2));
}

#[test]
fn a_signal_reaches_the_command_and_its_reads_are_still_learned() {
    let machine = Machine::new();
    machine.create("/file", 2);
    let script =
        "cd $1; trap 'exit 7' TERM; cat file >/dev/null; : >ready; while :; do sleep 0.05; done";
    let mut child =
        machine.command(&["run", "sh", "-c", script, "sh"]).arg(machine.path("/")).spawn().unwrap();
    eventually("the command is ready", || machine.path("/ready").exists());
    shell("kill $1", child.id().to_string());
    assert_eq!(child.wait().unwrap().code(), Some(7));
    assert_residency_eq!(
        machine.json(&["show", "--name", "sh"])["phases"][0]["files"][0]["path"],
        "/file"
    );
}

#[test]
fn after_ctrl_c_during_the_load_the_command_never_starts_and_the_plan_stays() {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    machine.create("/file", 20_000);
    machine.run(&["run", "--name", "job", "cksum", machine.path("/file").to_str().unwrap()]);
    let traces = machine.path("/var/lib/bootprefetch/run/job.traces");
    let before = std::fs::read(&traces).unwrap();
    machine.drive.model = DiskModel::Sd;
    for target in ["-$1", "$1"] {
        machine.power_cycle();
        let mut run = machine.command(&["run", "--name", "job", "echo", "started"]);
        let run = run.process_group(0).stdout(Stdio::piped()).spawn().unwrap();
        eventually("the load is under way", || machine.drive.disk.counters().bytes > 4 << 20);
        shell(&format!("kill -s INT -- {target}"), run.id().to_string());
        let output = run.wait_with_output().unwrap();
        assert_eq!((output.status.signal(), &*output.stdout), (Some(2), &b""[..]));
        assert!(machine.drive.disk.counters().bytes < 60 << 20, "the load went on");
        assert_eq!(std::fs::read(&traces).unwrap(), before);
    }
}

#[test]
fn its_own_failures_have_the_statuses_that_env_gives_them() {
    let machine = Machine::new();
    let status = |arguments: &[&str]| machine.output(arguments).status.code();
    assert_eq!(status(&["run", "--", "/no/such/program"]), Some(127));
    assert_eq!(status(&["run", "--", "/etc/passwd"]), Some(126));
    assert_eq!(status(&["run", "--user", "no-such-user", "--", "true"]), Some(125));
    assert_eq!(status(&["run", "--name", "../escape", "--", "true"]), Some(2));
}

#[test]
fn the_command_can_run_as_another_user_but_run_itself_needs_root() {
    let mut machine = Machine::new();
    let output =
        machine.output(&["run", "--user", "nobody", "sh", "-c", "echo $USER $(id -u) $(id -G)"]);
    assert_eq!(String::from_utf8_lossy(&output.stdout), "nobody 65534 65534\n");

    // The capability only lets it reach the binary, wherever that was built.
    let unprivileged =
        "setpriv --reuid=65534 --inh-caps=+dac_read_search --ambient-caps=+dac_read_search";
    machine.wrapper = unprivileged.split(' ').map(str::to_owned).collect();
    let output = machine.output(&["run", "true"]);
    assert_eq!(output.status.code(), Some(125));
    assert!(String::from_utf8_lossy(&output.stderr).contains("needs root"));
    assert!(machine.refusal(&["replay"]).contains("needs root"));
}
