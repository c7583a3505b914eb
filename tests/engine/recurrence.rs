//! Files that never come back, and files that come back under another name or inode.

use crate::common::Machine;
use crate::common::job::{JOB, Way};
use crate::common::residency::{assert_residency, assert_residency_eq};
use slowdisk::DiskModel;

const MIB: u64 = 256;

/// A launch is learned only if it waits for the disk, and is seen only if it lasts a moment.
fn machine_for(way: Way, job: &str) -> Machine {
    let model = if way == Way::Launch { DiskModel::Sd2 } else { DiskModel::None };
    let machine = Machine::on("ext4", model);
    machine.script(JOB, &format!("sleep 0.1\n{job}"));
    machine
}

#[test]
fn videos_that_are_played_once_are_not_loaded_and_a_new_program_is_at_once() {
    for way in [Way::Boot, Way::Run] {
        let mut machine = machine_for(way, "cat opt/system opt/videos/$1.mp4 $2 >/dev/null");
        machine.create("/opt/system", 39 * MIB);
        machine.create("/opt/new/program", 20 * MIB);
        let names = ["intro", "shoes", "hats", "sale", "winter", "closing"];
        names.iter().for_each(|name| machine.create(format!("/opt/videos/{name}.mp4"), 30 * MIB));
        for (run, name) in (1..).zip(names) {
            machine.run_job(way, &[name, if run == 6 { "opt/new/program" } else { "" }]);
            machine.replay_job(way);
            assert_residency_eq!(machine.resident("/opt/system"), 39 * MIB);
            if run >= 4 {
                assert_eq!(machine.resident_under("/opt/videos")[0], 0, "{way:?}, after {run}");
            }
        }
        assert_residency_eq!(machine.resident("/opt/new/program"), 20 * MIB, "{way:?}");
    }
}

#[test]
fn photos_that_an_indexer_reads_once_are_not_loaded() {
    for way in [Way::Boot, Way::Run] {
        let mut machine = machine_for(way, "cat system home/Pictures/$1/* >/dev/null");
        machine.create("/system", 4 * MIB);
        for album in ["Rome", "2026-05-01", "party", "garden"] {
            (0..100)
                .for_each(|n| machine.create(format!("/home/Pictures/{album}/IMG_{n}.jpg"), MIB));
            machine.run_job(way, &[album]);
        }
        machine.replay_job(way);
        assert_eq!(machine.resident_under("/home")[0], 0, "{way:?}");
        assert_residency_eq!(machine.resident("/system"), 4 * MIB);
    }
}

/// Runs `job` three times in each way. What is in `/data` must be loaded after the second run and
/// the third, with at most a tenth more. `prepare` makes the files for each run, by its number.
fn assert_data_is_loaded(job: &str, prepare: impl Fn(&Machine, u64)) {
    for way in Way::ALL {
        let mut machine = machine_for(way, job);
        prepare(&machine, 0);
        for run in 1..=3 {
            machine.run_job(way, &[]);
            prepare(&machine, run);
            if run >= 2 {
                let read = machine.replay_job(way);
                let [resident, all] = machine.resident_under("/data");
                let figures = format!("{way:?}, after {run}: {resident} of {all}, read {read}");
                assert_residency!(resident == all && read <= all + all / 10, "{figures}");
            }
        }
    }
}

#[test]
fn a_dump_that_is_saved_by_rename_is_loaded_whole_though_it_grows() {
    assert_data_is_loaded("cat data/dump.rdb >/dev/null", |machine, run| {
        machine.create("/data/temp", [20, 20, 30, 24][run as usize] * MIB);
        std::fs::rename(machine.path("/data/temp"), machine.path("/data/dump.rdb")).unwrap();
    });
}

#[test]
fn a_dump_that_the_job_itself_saves_by_rename_is_loaded() {
    let job = "cat data/dump.rdb >data/temp; sync data/temp; mv data/temp data/dump.rdb";
    for way in [Way::Boot, Way::Run] {
        let mut machine = machine_for(way, job);
        machine.create("/data/dump.rdb", 20 * MIB);
        for _ in 0..3 {
            machine.run_job(way, &[]);
            machine.replay_job(way);
            assert_residency_eq!(machine.resident("/data/dump.rdb"), 20 * MIB, "{way:?}");
        }
    }
}

#[test]
fn segments_that_have_all_rolled_are_loaded() {
    assert_data_is_loaded("cat data/*.log >/dev/null", |machine, run| {
        for number in run * 6..run * 6 + 6 {
            machine.create(format!("/data/{:08}.log", number + 6), 4 * MIB);
            std::fs::remove_file(machine.path(format!("/data/{number:08}.log"))).ok();
        }
    });
}

#[test]
fn hard_links_in_a_directory_that_the_job_removes_are_loaded_by_the_caches_names() {
    let job = "work=$(mktemp -d work.XXXXXX); ln data/* $work; cat $work/* >/dev/null; rm -r $work";
    assert_data_is_loaded(job, |machine, run| {
        if run == 0 {
            (0..300).for_each(|n| machine.create(format!("/data/{:x}", n * 7919 + 4096), 20));
        }
    });
}

#[test]
fn files_in_a_directory_with_a_fresh_random_name_are_loaded() {
    assert_data_is_loaded("cat data/*/lib/* >/dev/null", |machine, run| {
        let names = ["/data/xKqPwz", "/data/mTuvAs", "/data/RRhoeL", "/data/bnYyic"];
        (0..20).for_each(|n| machine.create(format!("{}/lib/part{n}", names[run as usize]), MIB));
        if run > 0 {
            std::fs::remove_dir_all(machine.path(names[run as usize - 1])).unwrap();
        }
    });
}
