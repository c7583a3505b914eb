//! Kills, stops, power cuts and unmounts, at moments that a real guest cannot aim at.

use crate::common::residency::assert_residency_eq;
use crate::common::{Drive, Machine, eventually, shell, tally};
use crate::lifecycle::has_ended;
use slowdisk::{DiskModel, SlowDisk};
use std::os::unix::net::UnixListener;
use std::process::{Command, Stdio};

fn machine() -> Machine {
    let mut machine = Machine::new();
    ["/early", "/late"].iter().for_each(|path| machine.create(path, 8));
    machine.power_cycle();
    machine
}

#[test]
fn a_killed_recorder_holds_nobody_up() {
    let mut machine = machine();
    machine.run(&["start"]);
    let pid = machine.recorder_pid();
    shell("kill -KILL $1", &pid);
    eventually("the recorder ends", || has_ended(&pid));
    assert!(machine.run(&["finish", "--when-settled"]).contains("no recording is under way"));
    machine.boot(|machine| machine.read("/early", 0..8));
    assert_residency_eq!(machine.planned("/early"), [0..8]);
}

#[test]
fn a_stopped_recorder_carries_on_by_itself() {
    let mut machine = machine();
    machine.boot(|machine| {
        shell("kill -STOP $1", machine.recorder_pid());
        machine.read("/early", 0..8);
        assert_eq!(machine.run(&["phase", "mounts"]), "");
    });
    assert_residency_eq!(machine.planned("/early"), [0..8]);
}

#[test]
fn a_command_gives_up_on_a_silent_recorder_even_if_it_is_stopped_itself() {
    let machine = machine();
    std::fs::create_dir(machine.runtime_dir()).unwrap();
    let socket = machine.runtime_dir().join("control");
    let silent = UnixListener::bind(&socket).unwrap();
    let phase = machine.command(&["phase", "mounts"]).stderr(Stdio::piped()).spawn().unwrap();
    let _connection = silent.accept().unwrap();
    let pid = phase.id().to_string();
    shell("kill -STOP $1", &pid);
    eventually("it ends", || has_ended(&pid));
    let output = phase.wait_with_output().unwrap();
    assert!(output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("no answer within"), "{output:?}");
    std::fs::remove_file(socket).unwrap();
}

#[test]
fn a_signal_to_the_new_process_at_any_step_of_the_hand_over_loses_nothing() {
    // It asks, takes the descriptors, and confirms.
    for step in ["sendto:when=1", "recvmsg", "sendto:when=2"] {
        for signal in ["KILL", "STOP"] {
            let mut machine = machine();
            machine.run(&["start"]);
            machine.read("/early", 0..8);
            let inject = format!("inject={step}:signal={signal}");
            let resume = machine.command(&["resume"]);
            let mut tracer = Command::new("strace");
            tracer.args(["-fqq", "-o", "/dev/null", "-e", &inject]).arg(resume.get_program());
            let mut tracer = tracer.args(resume.get_args()).stderr(Stdio::null()).spawn().unwrap();
            let old = machine.recorder_pid();
            eventually("the hand-over is over", || {
                has_ended(&old) || has_ended(&tracer.id().to_string())
            });
            machine.read("/late", 0..8);
            machine.run(&["finish"]);
            tracer.wait().unwrap();
            assert_residency_eq!(tally(&machine.report()), [0, 0, 16], "{inject}");
            machine.power_cycle();
        }
    }
}

#[test]
#[ignore = "slow"]
fn sixty_power_cuts_in_writes_of_state_leave_each_file_old_or_new() {
    let mut machine = machine();
    machine.boot(|machine| machine.read("/early", 0..8));
    assert_residency_eq!(machine.planned("/early"), [0..8]);
    std::fs::remove_file(machine.path("/var/lib/bootprefetch/machine")).unwrap();
    machine.drive.unmount();
    machine.drive.disk.log_writes();
    machine.boot(|machine| machine.read("/late", 0..8));
    assert_residency_eq!(machine.planned("/late"), [0..8]);
    machine.drive.unmount();
    let (log, mut random) = (machine.drive.disk.take_writes().unwrap(), kit::random(1));
    let writes = log.replacements_of(b"BOOTPREF");
    assert_eq!(writes.len(), 4);
    let mut sizes = std::collections::BTreeSet::new();
    for write in writes.into_iter().cycle().take(60) {
        let disk =
            SlowDisk::attach(log.cut_within(write, &mut random).unwrap(), DiskModel::None).unwrap();
        let mount = disk.mount(&machine.path("/")).unwrap();
        assert_eq!(machine.planned("/early"), [0..8]);
        sizes.insert(machine.plan().len());
        let log = machine.run(&["start"]);
        machine.read("/late", 0..8);
        assert_eq!(log + &machine.run(&["finish"]), "");
        mount.unmount().unwrap();
    }
    assert_eq!(sizes, [1, 2].into(), "the cuts should fall on both sides of the plan's rename");
}

#[test]
fn a_disk_can_be_unmounted_in_the_middle_of_its_replay() {
    let mut machine = machine();
    machine.configure("wait = 'never'");
    let mut disk = Drive::new("ext4", DiskModel::Sd, &machine.path("/srv"));
    machine.create("/srv/long", 50_000);
    machine.run(&["start"]);
    machine.read("/srv/long", 0..50_000);
    machine.run(&["finish"]);
    disk.remount();
    machine.run(&["start"]);
    eventually("replay is under way", || disk.disk.counters().bytes > 4 << 20);
    shell("umount $1", machine.path("/srv"));
    eventually("the device is free", || slowdisk::claim(disk.disk.device()).is_ok());
    assert!(disk.disk.counters().bytes < 100 << 20, "replay went on after the unmount");
    machine.run(&["finish"]);
    machine.power_cycle();
}
