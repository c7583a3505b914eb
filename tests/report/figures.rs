//! What the report says is what happened.

use crate::common::residency::{assert_residency, assert_residency_eq};
use crate::common::{Machine, tally};
use crate::{last_boot, text};
use slowdisk::DiskModel;
use std::time::Duration;

fn scattered_reads(machine: &Machine) {
    for n in 0..200 {
        machine.read(format!("/d{}/f", n * 77 % 200), 0..4);
    }
}

fn booted_twice(model: DiskModel) -> Machine {
    let mut machine = Machine::on("ext4", model);
    for n in 0..200 {
        machine.create(format!("/d{n}/f"), 4);
    }
    machine.boot(scattered_reads);
    machine.boot(scattered_reads);
    machine
}

#[test]
fn known_hits_waste_and_misses_are_reported_and_the_waste_goes() {
    let mut machine = Machine::new();
    let read = |machine: &Machine, files: [(&str, u64); 2]| {
        for (path, pages) in files {
            machine.read(path, 0..pages);
        }
    };
    for path in ["/kept", "/dropped", "/new"] {
        machine.create(path, 700);
    }
    machine.boot(|m| read(m, [("/kept", 300), ("/dropped", 700)]));
    assert_residency!(text(&machine, &["report"]).contains("/dropped"));
    let changed = |m: &Machine| read(m, [("/kept", 300), ("/new", 200)]);
    machine.boot(changed);
    let report = machine.report();
    assert_residency_eq!(tally(&report), [300, 700, 200]);
    assert_residency_eq!(report["most_wasted"][0]["path"], "/dropped");
    assert_residency_eq!(report["most_missed"][0]["path"], "/new");
    for _ in 0..3 {
        machine.boot(changed);
    }
    assert_residency_eq!(tally(&machine.report()), [500, 0, 0]);
}

#[test]
fn a_slow_disk_shows_a_gain() {
    let machine = booted_twice(DiskModel::Hdd);
    let report = machine.report();
    assert_eq!(report["verdict"]["kind"], "faster", "{report}");
    assert_eq!(report["storage"]["is_cause"], true, "{report}");
    let text = text(&machine, &["report"]);
    assert!(text.lines().next().unwrap().contains("faster"), "{text}");
    for jargon in ["Late", "probe", "baseline", "not the cause"] {
        assert!(!text.contains(jargon), "{text}");
    }
    assert!(
        text.contains("a single boot without prefetch") && text.lines().count() <= 24,
        "{text}"
    );
}

#[test]
fn report_and_doctor_give_the_gain_of_reorder_until_it_has_been_had() {
    let mut machine = Machine::new();
    machine.configure("device = 'hdd'");
    (0..100).for_each(|n| machine.create(format!("/f{n}"), 300));
    machine.boot(|machine| (0..100).for_each(|n| machine.read(format!("/f{n}"), 0..4)));
    let estimate = machine.json(&["reorder", "--dry-run"])["file_systems"][0].clone();
    let [advised, estimated] =
        [&machine.report()["reorder_gain_ms"], &estimate["estimated_gain_ms"]]
            .map(|gain| gain.as_u64().unwrap());
    assert!(advised.abs_diff(estimated) <= estimated / 10, "{advised} and {estimated}");
    let advises = |machine: &Machine| {
        ["report", "doctor"].map(|command| {
            String::from_utf8(machine.output(&[command]).stdout)
                .unwrap()
                .contains("install --reorder")
        })
    };
    assert_eq!(advises(&machine), [true; 2]);
    machine.run(&["reorder"]);
    assert_eq!(advises(&machine), [false; 2]);
}

#[test]
fn a_fast_disk_shows_none_and_is_not_blamed_for_a_wait() {
    let mut machine = Machine::new();
    for path in ["/a", "/b"] {
        machine.create(path, 16);
    }
    for wait_s in [3, 0] {
        machine.boot(|machine| {
            machine.read("/a", 0..16);
            std::thread::sleep(Duration::from_secs(wait_s));
            machine.read("/b", 0..16);
        });
        assert!(text(&machine, &["report"]).contains("Storage is not the cause"));
        assert_eq!(last_boot(&machine)["idle_ms"] == 0, wait_s == 0);
    }
    let verdict = &machine.report()["verdict"];
    assert!(verdict["kind"] == "not_needed" && verdict["gain_ms"] == 0, "{verdict}");
}

#[test]
fn the_disk_is_shown_as_assumed_then_measured_then_set() {
    let mut machine = Machine::on("ext4", DiskModel::Hdd);
    machine.drive.disk.set_queue("rotational", "0").unwrap();
    machine.create("/a", 512);
    let mut boot = |settings: &str| {
        machine.configure(settings);
        machine.boot(|machine| machine.read("/a", 0..512));
        let disk = &machine.report()["disks"][0];
        format!("{} {} {}", disk["class"], disk["basis"], disk["rotational"]).replace('"', "")
    };
    assert_eq!(boot(""), "flash assumed false");
    assert_eq!(boot(""), "hdd measured false");
    assert_eq!(boot("device = 'network'"), "network setting false");
}

#[test]
fn during_a_recording_it_says_so_with_what_is_loaded_and_when_the_result_is_ready() {
    let mut machine = Machine::new();
    machine.configure("wait = 'always'");
    machine.create("/a", 256);
    for loaded in ["It goes without prefetch", "has loaded 1.0 MiB of 1.0 MiB"] {
        machine.boot(|machine| {
            machine.read("/a", 0..256);
            let text = text(machine, &["report"]);
            assert!(text.starts_with("This boot is still being recorded"), "{text}");
            assert!(text.contains("The result is ready") && !text.contains("reboot"), "{text}");
            assert_residency!(text.contains(loaded), "{text}");
            let report = machine.report();
            assert!(report["is_recording"] == true && report["progress"].is_object(), "{report}");
        });
        assert_eq!(machine.report()["is_recording"], false);
    }
}
