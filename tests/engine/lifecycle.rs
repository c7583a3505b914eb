//! The background process: how it is switched, handed over and ended.

use crate::common::residency::assert_residency_eq;
use crate::common::{Machine, PLAN, TRACES, eventually, shell, tally};
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

fn machine() -> Machine {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    ["/early", "/late"].iter().for_each(|path| machine.create(path, 8));
    machine.power_cycle();
    machine
}

pub fn has_ended(pid: &str) -> bool {
    // Nobody may be there to reap it.
    fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |status| status.contains(") Z "))
}

fn ask(machine: &Machine, request: &str) -> String {
    let mut stream = UnixStream::connect(machine.runtime_dir().join("control")).unwrap();
    writeln!(stream, "{request}").unwrap();
    BufReader::new(stream).lines().next().unwrap().unwrap()
}

#[test]
fn the_kernel_command_line_switches_recording_and_replay() {
    let mut machine = machine();
    machine.boot(|machine| machine.read("/early", 0..8));
    let cases = [
        ("quiet bootprefetch.enable=0", 0, false),
        ("bootprefetch.mode=replay", 8, false),
        ("bootprefetch.mode=record", 0, true),
        ("rd.bootprefetch.enable=0", 8, true),
    ];
    for (cmdline, loaded, learns) in cases {
        let traces = machine.path(TRACES);
        let before = fs::read(&traces).unwrap();
        machine.cmdline = cmdline.into();
        machine
            .boot(|machine| assert_residency_eq!(machine.resident("/early"), loaded, "{cmdline}"));
        assert_eq!(fs::read(&traces).unwrap() != before, learns, "{cmdline}");
    }
    machine.run(&["start", "--initramfs"]);
    assert!(!machine.runtime_dir().join("control").exists());
}

#[test]
fn the_real_root_takes_the_session_over_and_the_first_process_ends() {
    let mut machine = machine();
    for expected in [[0, 0, 16], [16, 0, 0]] {
        machine.power_cycle();
        machine.run(&["start"]);
        let first = machine.recorder_pid();
        machine.read("/early", 0..8);
        assert_eq!(machine.run(&["resume"]), "");
        assert_ne!(machine.recorder_pid(), first);
        eventually("the first process ends", || has_ended(&first));
        machine.run(&["phase", "mounts"]);
        machine.read("/late", 0..8);
        machine.run(&["finish"]);
        assert_residency_eq!(tally(&machine.report()), expected);
        let phases: Vec<_> =
            machine.plan().into_iter().map(|(phase, path, _)| phase + &path).collect();
        assert_residency_eq!(phases, ["root/early", "mounts/late"]);
    }
}

#[test]
fn a_hand_over_that_is_refused_or_broken_off_loses_nothing() {
    let mut machine = machine();
    machine.boot(|machine| {
        machine.read("/early", 0..8);
        let other_release =
            ask(machine, r#"{"protocol":9,"command":"take_over","snapshot":99,"new":1}"#);
        assert!(other_release.contains("carries on by itself"), "{other_release}");
        let broken_off = ask(machine, r#"{"protocol":1,"command":"take_over","snapshot":2}"#);
        assert!(broken_off.contains(r#""error":null"#), "{broken_off}");
        assert!(
            ask(machine, r#"{"protocol":9,"command":"dance"}"#).contains("does not understand")
        );
        machine.read("/late", 0..8);
    });
    assert_residency_eq!(tally(&machine.report()), [0, 0, 16]);
}

#[test]
fn resume_begins_a_session_only_once_and_not_in_a_special_boot() {
    let mut machine = machine();
    for cmdline in ["single", "systemd.unit=emergency.target", "init=/bin/bash"] {
        machine.cmdline = cmdline.into();
        assert!(machine.run(&["resume"]).contains(cmdline));
    }
    machine.cmdline.clear();
    std::os::unix::fs::symlink("/var/cache/updates", machine.path("/system-update")).unwrap();
    assert!(machine.run(&["resume"]).contains("offline update"));
    fs::remove_file(machine.path("/system-update")).unwrap();

    machine.run(&["resume"]);
    machine.read("/early", 0..8);
    machine.run(&["finish"]);
    assert_residency_eq!(machine.planned("/early"), [0..8]);
    // A soft reboot keeps the runtime directory.
    assert!(machine.run(&["resume"]).contains("has already run"));
}

#[test]
fn a_second_start_leaves_the_first_one_recording() {
    let mut machine = machine();
    machine.boot(|machine| {
        machine.read("/early", 0..8);
        assert!(machine.run(&["start"]).contains("already recording"));
    });
    assert_residency_eq!(machine.planned("/early"), [0..8]);
}

#[test]
fn a_request_that_waits_behind_a_finish_hears_that_the_recording_has_ended() {
    let machine = machine();
    machine.run(&["start"]);
    machine.read("/early", 0..8);
    let pid = machine.recorder_pid();
    shell("kill -STOP $1", &pid);
    let mut first = UnixStream::connect(machine.runtime_dir().join("control")).unwrap();
    writeln!(first, r#"{{"protocol":1,"command":"finish"}}"#).unwrap();
    let second = machine.command(&["finish"]).stderr(Stdio::piped()).spawn().unwrap();
    eventually("the second one has a socket", || {
        let open = fs::read_dir(format!("/proc/{}/fd", second.id())).unwrap().flatten();
        open.filter_map(|fd| fs::metadata(fd.path()).ok()).any(|fd| fd.file_type().is_socket())
    });
    shell("kill -CONT $1", &pid);
    let said = String::from_utf8(second.wait_with_output().unwrap().stderr).unwrap();
    assert!(said.contains("no recording is under way"), "{said}");
    assert_residency_eq!(machine.planned("/early"), [0..8]);
}

#[test]
fn a_finish_that_comes_during_a_slow_save_returns_only_when_the_plan_is_stored() {
    let mut machine = machine();
    // The first flush takes longer than a client waits for its first reply.
    machine
        .trace("--seccomp-bpf -o /dev/null -e trace=fsync -e inject=fsync:delay_enter=6s:when=1");
    machine.run(&["start"]);
    machine.wrapper.clear();
    machine.read("/early", 0..8);
    assert!(ask(&machine, r#"{"protocol":1,"command":"finish"}"#).contains(r#""error":null"#));
    let finish = || machine.command(&["finish"]).stderr(Stdio::piped()).spawn().unwrap();
    let others = [finish(), finish()];
    let phase = machine.run(&["phase", "gui"]);
    let was_phase_held = machine.path(PLAN).exists();
    for other in others {
        let said = String::from_utf8(other.wait_with_output().unwrap().stderr).unwrap();
        assert!(machine.path(PLAN).exists() && said.contains("no recording is"), "{said}");
    }
    assert!(phase.contains("no recording is under way") && !was_phase_held, "{phase}");
}

#[test]
fn the_recording_is_saved_at_sigterm_and_at_the_time_limit() {
    let mut machine = machine();
    for (settings, path, end) in [("", "/early", "kill $1"), ("limit_seconds = 1", "/late", ":")] {
        machine.configure(settings);
        machine.power_cycle();
        machine.run(&["start"]);
        machine.read(path, 0..8);
        let pid = machine.recorder_pid();
        shell(end, &pid);
        eventually("the recorder ends", || has_ended(&pid));
        assert_residency_eq!(machine.planned(path), [0..8]);
    }
}

#[test]
fn with_a_login_screen_the_recording_lasts_until_a_user_has_logged_in() {
    let mut machine = machine();
    machine.configure("settle_seconds = 0.3");
    machine.write("/etc/systemd/system/display-manager.service", "");
    machine.write("/run/systemd/units/invocation:display-manager.service", "");
    machine.write("/run/systemd/sessions/c1", "CLASS=greeter\n");
    machine.power_cycle();
    machine.run(&["start"]);
    let mut ending = machine.command(&["finish", "--when-settled"]).spawn().unwrap();
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!(ending.try_wait().unwrap(), None);
    machine.read("/late", 0..8);
    machine.write("/run/systemd/sessions/2", "UID=1000\nCLASS=user\n");
    assert!(ending.wait().unwrap().success());
    assert_residency_eq!(machine.planned("/late"), [0..8]);
}
