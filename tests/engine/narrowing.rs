//! Plans for mapped files, as on a machine that does not let fault-around be turned off.

use crate::common::residency::assert_residency;
use crate::common::{Machine, PAGE, shell, tally};
use engine::store::load_path;
use model::plan::trace::Traces;
use serde_json::Value;
use slowdisk::DiskModel;

const TOUCHES: u64 = 1200;
const FILE_PAGES: u64 = 48 * TOUCHES;

/// Irregular, so that some windows have two and most have none.
fn scattered() -> Vec<u64> {
    (1..=TOUCHES).map(|step| step * step * 7919 % (FILE_PAGES - 21)).collect()
}

/// A cold run of a short-lived program that maps `/image`. Returns the run's report.
fn touch(machine: &mut Machine, pages: &[u64]) -> Value {
    machine.power_cycle();
    let mut run = machine.command(&["run", "--name", "vm", "--", "perl", "-e", kit::TOUCH_PAGES]);
    kit::run(run.arg(machine.path("/image")).args(pages.iter().map(u64::to_string))).unwrap();
    machine.json(&["report", "--name", "vm"])
}

fn planned_pages(machine: &Machine) -> u64 {
    machine.json(&["show", "--name", "vm"])["phases"][0]["bytes"].as_u64().unwrap() / PAGE
}

fn machine_with_an_image(model: DiskModel) -> Machine {
    let machine = Machine::on("ext4", model);
    machine.create("/image", FILE_PAGES);
    machine
}

#[test]
fn a_sparsely_touched_file_narrows_within_five_runs_as_far_as_that_pays() {
    // On the cloud volume a request costs as much as ten pages, so less than that gains nothing.
    for (model, pages_per_touch) in [(DiskModel::Sd, 2), (DiskModel::Cloud, 8)] {
        let mut machine = machine_with_an_image(model);
        let mut planned = Vec::new();
        for _ in 0..5 {
            touch(&mut machine, &scattered());
            planned.push(planned_pages(&machine));
        }
        println!("{model}: {planned:?} pages planned for {TOUCHES} touched");
        assert_residency!(planned[4] <= pages_per_touch * TOUCHES, "{model}: {planned:?}");
        let report = touch(&mut machine, &scattered());
        let [hit, _, missed] = tally(&report);
        assert_residency!(hit > TOUCHES * 9 / 10 && missed < TOUCHES, "{report}");
        let needed = report["needs"]["needed_bytes"].as_u64().unwrap() / PAGE;
        assert_residency!((TOUCHES * 9 / 10..=TOUCHES).contains(&needed), "{report}");
    }
}

#[test]
fn narrowing_never_changes_the_readahead_and_can_be_turned_off() {
    let mut machine = machine_with_an_image(DiskModel::Cloud);
    let readahead = "/sys/block/${1#/dev/}/queue/read_ahead_kb";
    for _ in 0..2 {
        touch(&mut machine, &scattered());
    }
    machine.power_cycle();
    let mut run = machine.command(&["run", "--name", "vm", "--", "sh", "-c"]);
    run.arg(format!("cat {readahead}")).arg("sh").arg(machine.drive.disk.device());
    assert_eq!(kit::run(&mut run).unwrap(), "128\n");

    shell("rm -r $1", machine.path("/var/lib/bootprefetch/run"));
    machine.configure("narrow_plans = false");
    for _ in 0..5 {
        touch(&mut machine, &scattered());
    }
    assert_residency!(planned_pages(&machine) > 8 * TOUCHES);
}

#[test]
fn gaps_that_replay_reads_across_are_neither_hits_nor_planned() {
    let mut machine = machine_with_an_image(DiskModel::None);
    machine.configure("device = 'hdd'");
    // Each gap of two pages is cheaper to read than to skip, and a fault maps it too.
    let pages: Vec<u64> = (0..600).map(|step| 3 * step).collect();
    machine.boot(|machine| pages.iter().for_each(|&page| machine.read("/image", page..page + 1)));
    for _ in 0..2 {
        machine.boot(|machine| {
            let mut perl = std::process::Command::new("perl");
            perl.args(["-e", kit::TOUCH_PAGES]).arg(machine.path("/image"));
            kit::run(perl.args(pages.iter().map(u64::to_string))).unwrap();
        });
        let report = machine.report();
        let [hit, wasted, missed] = tally(&report);
        assert_residency!(hit + missed <= 600 + 32 && hit >= 600 && wasted > 1000, "{report}");
        assert_residency!(
            report["needs"]["beside_bytes"].as_u64().unwrap() > 1000 * PAGE,
            "{report}"
        );
        assert_residency!(machine.planned("/image").len() > 590, "{:?}", machine.planned("/image"));
    }
}

#[test]
fn a_file_that_is_opened_during_a_recording_keeps_its_readahead() {
    let mut machine = machine_with_an_image(DiskModel::Cloud);
    machine.create("/long", 4096);
    let mut mapper = std::process::Command::new("perl");
    mapper.args(["-e", kit::TOUCH_PAGES]).arg(machine.path("/image"));
    mapper.args(scattered().iter().map(u64::to_string));
    for _ in 0..3 {
        let mut held = None;
        machine.boot(|machine| {
            held = Some(std::fs::File::open(machine.path("/long")).unwrap());
            kit::run(&mut mapper).unwrap();
        });
        machine.drive.disk.reset();
        std::io::copy(&mut held.unwrap(), &mut std::io::sink()).unwrap();
        let requests = machine.drive.disk.counters().requests;
        assert_residency!(requests < 200, "16 MiB took {requests} requests");
    }
}

#[test]
#[ignore = "slow"]
fn a_run_that_is_cut_short_proves_nothing() {
    let mut machine = machine_with_an_image(DiskModel::Sd);
    machine.create("/rest", 4000);
    let passed_trials = |machine: &mut Machine, pages: &[u64], rest: &str| {
        machine.power_cycle();
        let mut run = machine.command(&["run", "--name", "vm", "--", "sh", "-c"]);
        run.arg(format!(r#"perl -e "$0" "$@"; {rest}"#)).arg(kit::TOUCH_PAGES);
        kit::run(run.arg(machine.path("/image")).args(pages.iter().map(u64::to_string))).unwrap();
        let traces = machine.path("/var/lib/bootprefetch/run/vm.traces");
        let traces: Traces = load_path(&traces).unwrap();
        traces.findings.values().map(|findings| findings.trials_passed).max().unwrap_or(0)
    };
    let (pages, rest) =
        (scattered(), format!("sleep 2; cksum {}", machine.path("/rest").display()));
    passed_trials(&mut machine, &pages, &rest);
    // What it never reached is unused too, which is how a trial is passed.
    assert_eq!(passed_trials(&mut machine, &pages[..10], "true"), 0);
    assert_residency!(passed_trials(&mut machine, &pages, &rest) > 0);
}
