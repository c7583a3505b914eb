//! The journal's entry and the figures for Prometheus.

use crate::common::Machine;
use crate::text;
use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;

fn machine() -> Machine {
    let machine = Machine::new();
    machine.create("/home/ann/diary", 300);
    machine
}

fn read_the_diary(machine: &Machine) {
    machine.read("/home/ann/diary", 0..300);
}

#[test]
fn each_boot_sends_the_journal_one_entry_with_the_reports_figures() {
    let mut machine = machine();
    fs::create_dir_all(machine.path("/run/systemd/journal")).unwrap();
    for number in ["1", "2"] {
        machine.power_cycle();
        let socket = machine.path("/run/systemd/journal/socket");
        let journal = UnixDatagram::bind(&socket).unwrap();
        journal.set_nonblocking(true).unwrap();
        machine.run(&["start"]);
        read_the_diary(&machine);
        (0..2).for_each(|_| drop(machine.run(&["finish"])));
        let mut entry = [0; 4096];
        let length = journal.recv(&mut entry).unwrap();
        let entry = str::from_utf8(&entry[..length]).unwrap();
        let fields: HashMap<_, _> =
            entry.lines().map(|line| line.split_once('=').unwrap()).collect();
        let report = machine.report();
        assert_eq!(fields["BOOTPREFETCH_RUN_NUMBER"], number);
        assert_eq!(fields["BOOTPREFETCH_VERDICT"], report["verdict"]["kind"]);
        assert_eq!(fields["BOOTPREFETCH_HIT_BYTES"], report["hit_bytes"].to_string());
        assert!(
            fields["MESSAGE"].starts_with(&format!("boot #{number} ")) && !entry.contains("diary")
        );
        assert!(journal.recv(&mut [0; 8]).is_err(), "there is a second entry");
        fs::remove_file(socket).unwrap();
    }
}

#[test]
fn the_metrics_name_no_file_and_a_setting_has_them_written_after_each_boot() {
    let mut machine = machine();
    machine.configure("prometheus_file = '/metrics/boot.prom'");
    fs::create_dir(machine.path("/metrics")).unwrap();
    for number in 1..=2 {
        machine.boot(read_the_diary);
        let (file, report) = (machine.path("/metrics/boot.prom"), machine.report());
        let metrics = fs::read_to_string(&file).unwrap();
        assert_eq!(metrics, text(&machine, &["report", "--prometheus"]));
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o644);
        assert!(!metrics.contains('/'), "{metrics}");
        for (name, value) in
            [("run_number", &number.into()), ("missed_bytes", &report["missed_bytes"])]
        {
            let line = format!("\nbootprefetch_{name}{{workload=\"boot\"}} {value}\n");
            assert!(metrics.contains(&line), "{line}{metrics}");
        }
        let verdicts = metrics
            .lines()
            .filter(|line| line.starts_with("bootprefetch_verdict") && line.ends_with('1'));
        let kind = &report["verdict"]["kind"];
        assert_eq!(
            verdicts.collect::<Vec<_>>(),
            [format!("bootprefetch_verdict{{workload=\"boot\",kind={kind}}} 1")]
        );
    }
}

#[test]
fn a_metrics_file_that_cannot_be_written_is_named_and_the_boot_is_still_learned() {
    let machine = machine();
    machine.configure("prometheus_file = '/no/such/dir.prom'");
    machine.run(&["start"]);
    read_the_diary(&machine);
    let log = String::from_utf8(machine.output(&["finish"]).stderr).unwrap();
    assert!(log.contains("prometheus_file /no/such/dir.prom"), "{log}");
    assert_eq!(machine.report()["boots"].as_array().unwrap().len(), 1);
}
