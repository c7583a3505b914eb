//! Use that leaves no mark on the cached pages, and what the report says of a run that it saw in part.

use crate::common::job::{JOB, Way};
use crate::common::residency::{assert_residency, assert_residency_eq};
use crate::common::{Machine, tally};
use slowdisk::DiskModel;
use std::collections::BTreeSet;

const MIB: u64 = 256;

#[test]
fn pages_that_a_short_program_touches_under_madv_random_are_loaded_in_every_run() {
    let mut random = kit::random(41);
    let mut touched = BTreeSet::new();
    while touched.len() < 3000 {
        touched.insert(random(20_000));
    }
    let pages: Vec<_> = touched.iter().map(usize::to_string).collect();
    // x86-64's madvise is 28, and MADV_RANDOM is 1.
    let program =
        kit::TOUCH_PAGES.replace("my $sum", "syscall(28, $address, -s $file, 1); my $sum");
    for way in [Way::Boot, Way::Run] {
        let mut machine = Machine::new();
        machine.configure("wait = 'always'");
        machine.create("/index", 20_000);
        machine.script(JOB, &format!("exec perl -e '{program}' index {}", pages.join(" ")));
        for run in 1..=6 {
            machine.run_job(way, &[]);
            machine.replay_job(way);
            let loaded = machine.resident_pages("/index");
            let hits = touched
                .iter()
                .filter(|&&page| loaded.contains(model::units::Pages(page as u64)))
                .count();
            assert_residency!(hits >= 2850, "{way:?}, after run {run}: {hits}");
        }
    }
}

#[test]
fn what_a_loader_drops_behind_it_is_loaded_and_is_no_waste() {
    let job =
        "for file in data/*; do dd if=$file of=/dev/null bs=1M iflag=nocache status=none; done";
    for way in [Way::Boot, Way::Run] {
        let mut machine = Machine::new();
        machine.configure("wait = 'always'");
        (0..6).for_each(|number| machine.create(format!("/data/shard{number}"), 25 * MIB));
        machine.script(JOB, job);
        for run in 1..=4 {
            machine.run_job(way, &[]);
            assert_residency_eq!(tally(&machine.job_report(way))[1], 0, "{way:?}, run {run}");
            machine.replay_job(way);
            let [resident, all] = machine.resident_under("/data");
            assert_residency!(resident >= all / 100 * 95, "{way:?}, after run {run}: {resident}");
        }
    }
}

fn notes(machine: &Machine, way: Way) -> String {
    machine.job_report(way)["notes"].to_string()
}

#[test]
fn a_loader_that_changes_to_o_direct_leaves_the_plan_and_the_report_says_why() {
    for way in [Way::Boot, Way::Run] {
        let mut machine = Machine::on("ext4", DiskModel::Cloud);
        machine.create("/model", 100 * MIB);
        machine.script(JOB, "dd if=model of=/dev/null bs=1M status=none $1");
        machine.run_job(way, &[]);
        assert_eq!(notes(&machine, way).matches("bypass").count(), 0);
        for _ in 0..2 {
            machine.run_job(way, &["iflag=direct"]);
        }
        let (notes, report) = (notes(&machine, way), machine.job_report(way));
        assert!(notes.contains("bypass the cache") && notes.contains("/model"), "{way:?}: {notes}");
        assert_ne!(report["storage"]["is_cause"], false, "{report}");
        // The model takes this long for 100 MiB.
        assert!(report["boots"][2]["active_ms"].as_u64().unwrap() > 600, "{report}");
        machine.replay_job(way);
        assert_eq!(machine.resident("/model"), 0);
    }
}

#[test]
fn a_recording_that_its_time_limit_cuts_short_has_a_note() {
    for way in [Way::Boot, Way::Run] {
        let mut machine = Machine::new();
        machine.configure("limit_seconds = 1");
        machine.create("/file", MIB);
        machine.script(JOB, "cat file >/dev/null; sleep $1");
        for (seconds, is_cut) in [("0", false), ("1.5", true)] {
            machine.run_job(way, &[seconds]);
            assert_eq!(
                notes(&machine, way).contains("cut short by limit_seconds"),
                is_cut,
                "{way:?}"
            );
        }
    }
}
