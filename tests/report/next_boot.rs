//! What the next boot does: control boots, and stopping a replay that loses time.

use crate::common::residency::assert_residency_eq;
use crate::common::{Machine, shell};
use crate::{last_boot, text};
use std::time::Duration;

fn machine_with_plan() -> Machine {
    let mut machine = Machine::new();
    for path in ["/a", "/b"] {
        machine.create(path, 16);
    }
    boot(&mut machine, Duration::ZERO);
    machine
}

/// Returns the boot's role, and its log.
fn boot(machine: &mut Machine, delay: Duration) -> (String, String) {
    let log = machine.boot(|machine| {
        machine.read("/a", 0..16);
        std::thread::sleep(delay);
        machine.read("/b", 0..16);
    });
    (last_boot(machine)["role"].as_str().unwrap().to_owned(), log)
}

fn roles(machine: &mut Machine, boots: usize) -> Vec<String> {
    (0..boots).map(|_| boot(machine, Duration::ZERO).0).collect()
}

#[test]
fn control_boots_alternate_even_with_a_frozen_plan() {
    for settings in ["", "frozen = true"] {
        let mut machine = machine_with_plan();
        machine.configure(settings);
        machine.run(&["compare", "--boots", "2"]);
        assert_eq!(roles(&mut machine, 2), ["replay", "control"]);
        assert_eq!(machine.report()["prefetched_bytes"], 0);
        assert_eq!(roles(&mut machine, 4), ["replay", "control", "replay", "replay"]);
    }
}

#[test]
fn a_comparison_survives_a_merge_does_not_affect_the_replay_command_and_can_be_cancelled() {
    let mut machine = machine_with_plan();
    roles(&mut machine, 1);
    machine.run(&["compare"]);
    let plan = || std::fs::read(machine.path("/var/lib/bootprefetch/boot.plan")).unwrap();
    let before_merge = plan();
    machine.run(&["merge"]);
    assert_eq!(plan(), before_merge);
    assert_eq!(machine.report()["next_boot"], "control");
    machine.power_cycle();
    machine.run(&["replay"]);
    assert_residency_eq!(machine.resident("/b"), 16);
    machine.run(&["compare", "--cancel"]);
    assert_eq!(roles(&mut machine, 1), ["replay"]);
}

#[test]
fn a_control_boot_stays_one_when_a_separate_var_appears() {
    let mut machine = Machine::new();
    machine.create("/a", 16);
    let var = machine.scratch.path().join("var");
    // The root's disk is served by FUSE, so its names may be stored only on a disk of that kind.
    let mut disk = crate::common::Drive::new("ext4", slowdisk::DiskModel::None, &var);
    std::fs::create_dir(machine.path("/var")).unwrap();
    for role in ["learning", "replay", "control", "replay"] {
        machine.boot(|machine| {
            rustix::mount::mount_bind(&var, machine.path("/var")).unwrap();
            machine.run(&["phase", "mounts"]);
            machine.read("/a", 0..16);
        });
        let last = last_boot(&machine);
        if last["number"] == 2 {
            machine.run(&["compare", "--boots", "1"]);
        }
        rustix::mount::unmount(machine.path("/var"), rustix::mount::UnmountFlags::empty()).unwrap();
        assert_eq!(last["role"], role);
        assert_eq!(last["prefetched_bytes"] == 0, role != "replay");
    }
    disk.unmount();
}

#[test]
fn compare_needs_a_plan() {
    assert!(Machine::new().refusal(&["compare"]).contains("no plan"));
}

#[test]
fn a_losing_replay_stops_waiting_stands_down_and_returns_after_a_change() {
    let mut machine = machine_with_plan();
    for wait in ["auto", "auto", "auto", "never", "never", "never"] {
        let (role, log) = boot(&mut machine, Duration::from_millis(1200));
        assert_eq!(role, "replay");
        assert_eq!(machine.report()["disks"][0]["wait"], wait);
        assert_eq!(log.contains("does not wait"), wait == "never", "{log}");
    }
    assert!(text(&machine, &["report"]).contains("stands down"));
    let (role, log) = boot(&mut machine, Duration::ZERO);
    assert_eq!((&*role, log.matches("stands down").count()), ("stood_down", 1), "{log}");
    assert_eq!(machine.report()["prefetched_bytes"], 0);
    machine.configure("memory = '40%'");
    assert_eq!(roles(&mut machine, 2), ["stood_down", "replay"]);
}

#[test]
fn a_control_boot_whose_end_cannot_be_stored_is_not_repeated() {
    let mut machine = machine_with_plan();
    roles(&mut machine, 1);
    machine.run(&["compare", "--boots", "1"]);
    machine.drive.options = "ro".into();
    for _ in 0..2 {
        let (role, log) = boot(&mut machine, Duration::ZERO);
        assert!(role == "replay" && log.contains("prefetched in full after all"), "{role}: {log}");
        assert_eq!(machine.report()["next_boot"], "replay");
    }

    machine.drive.options = "rw".into();
    machine.power_cycle();
    // Allocating it all is quick, and writing takes what is held back for that.
    let fill = "fallocate -l 3G $1 || :; for _ in 1 2 3; do cat /dev/zero >>$1 || :; sync $1; done";
    shell(fill, machine.path("/filler"));
    let roles = roles(&mut machine, 3);
    assert_eq!(roles[1..], ["replay"; 2], "{roles:?}");
    assert_eq!(machine.report()["next_boot"], "replay");

    shell("rm $1", machine.path("/filler"));
    assert_eq!(self::roles(&mut machine, 3), ["replay", "control", "replay"]);
}
