//! Trials, which turn the kernel's readahead down for a boot to find the exact pages.

use crate::common::{Machine, PAGE, PLAN, eventually, shell};
use bootprefetch::plan::Plan;
use bootprefetch::store::{envelope::seal, load_path};
use bootprefetch::units::Millis;
use slowdisk::DiskModel;

const WINDOWS: u64 = 500;

/// A process faults in one page of every 64, and stays.
fn boot(machine: &mut Machine, during: impl FnOnce(&Machine)) {
    use bootprefetch::sys::mapping::Mapping;
    use std::os::fd::AsFd;
    machine.power_cycle();
    machine.run(&["start"]);
    during(machine);
    let file = std::fs::File::open(machine.path("/library")).unwrap();
    let mut mapping = Mapping::new(file.as_fd(), (0..64 * WINDOWS).into()).unwrap();
    let sink = tempfile::tempfile().unwrap();
    mapping
        .touch(&(0..WINDOWS as usize).map(|at| 64 * at + 40).collect::<Vec<_>>(), sink.as_fd())
        .unwrap();
    machine.run(&["finish"]);
}

fn readahead(machine: &Machine) -> String {
    shell("cat /sys/block/${1#/dev/}/queue/read_ahead_kb", machine.drive.disk.device())
        .trim()
        .into()
}

/// A plan that holds 16 pages for each one that is needed, with a budget for a trial.
fn ready_for_a_trial() -> Machine {
    let mut machine = Machine::on("ext4", DiskModel::Sd);
    machine.create("/library", 64 * WINDOWS);
    boot(&mut machine, |machine| {
        (0..WINDOWS).for_each(|at| machine.read("/library", 64 * at + 32..64 * at + 48));
    });
    let mut plan: Plan = load_path(&machine.path(PLAN)).unwrap();
    plan.next_boot.trial_budget = Millis(60_000);
    machine.write(PLAN, seal(&plan).unwrap());
    machine
}

#[test]
fn a_trial_sheds_the_pages_that_were_only_near_a_needed_one() {
    let mut machine = ready_for_a_trial();
    boot(&mut machine, |machine| assert_eq!(readahead(machine), "4"));
    assert_eq!(readahead(&machine), "128");
    assert_eq!(machine.report()["boots"][1]["role"], "trial");
    boot(&mut machine, |_| ());
    let report = machine.report();
    assert!(report["prefetched_bytes"].as_u64().unwrap() < 6 * WINDOWS * PAGE, "{report}");
}

#[test]
fn the_readahead_is_put_back_if_the_recorder_is_killed() {
    let mut machine = ready_for_a_trial();
    machine.power_cycle();
    machine.run(&["start"]);
    assert_eq!(readahead(&machine), "4");
    shell("kill -KILL $1", machine.recorder_pid());
    eventually("the readahead is back", || readahead(&machine) == "128");
}
