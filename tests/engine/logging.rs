//! The page-level log, from this kernel's tracepoints.

use crate::common::residency::assert_residency_eq;
use crate::common::{Machine, eventually, shell};
use slowdisk::DiskModel;
use std::process::Stdio;

/// Operation, first page, count and command of each row for `path`.
fn rows(log: &str, path: &str) -> Vec<(String, u64, u64, String)> {
    let cells = log.lines().skip(1).map(|line| line.split(',').collect::<Vec<_>>());
    let rows = cells.filter(|cells| cells[9] == path);
    rows.map(|at| (at[2].into(), at[5].parse().unwrap(), at[6].parse().unwrap(), at[8].into()))
        .collect()
}

fn log(machine: &Machine, flags: &[&str], script: &str) -> (String, String) {
    let script = format!("cd {}; {script}", machine.path("/").display());
    let output = machine.output(&[&["log"], flags, &["--", "sh", "-ec", &script]].concat());
    let [log, said] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{said}");
    (log, said)
}

fn instances() -> String {
    shell(
        "unshare --mount sh -c 'mount -t tracefs none /mnt; ls /mnt/instances' | grep $1 || :",
        "bootprefetch",
    )
}

#[test]
fn every_kind_of_event_is_logged_and_accesses_whether_they_hit_or_not() {
    for file_system in ["ext4", "xfs"] {
        let mut machine = Machine::on(file_system, DiskModel::None);
        machine.create("/file", 300);
        shell("cp /usr/bin/true $1", machine.path("/program"));
        machine.power_cycle();
        let script = "for _ in 1 2; do dd if=file of=/dev/null bs=200k skip=1 count=1; done; ./program
            dd if=file iflag=nocache count=0; dd if=/dev/zero of=file bs=4k seek=7 count=1 conv=notrunc,fsync
            truncate -s 400k file; echo not in the log";
        let (log, said) = log(&machine, &[], script);
        assert!(log.starts_with("seq,time_ns,op,dev,ino,page,count,pid,comm,path\n1,"), "{log}");
        assert!(said.contains("not in the log") && said.contains("and lost 0"), "{said}");
        let file = rows(&log, "/file");
        let of = |op: &str| {
            file.iter()
                .filter(|row| row.0 == op)
                .map(|row| (row.1, row.2, &*row.3))
                .collect::<Vec<_>>()
        };
        assert_eq!(of("read"), [(50, 50, "dd"); 2], "{log}");
        assert_eq!(of("write"), [(7, 1, "dd")], "{log}");
        assert_residency_eq!(
            (of("readahead")[0].0, of("evict")[0].0, of("punch")[0].0),
            (50, 50, 100),
            "{log}"
        );
        assert!(
            rows(&log, "/program").iter().any(|row| row.0 == "fault" && row.3 == "program"),
            "{log}"
        );

        let saved = machine.scratch.path().join("log.csv");
        std::fs::write(&saved, &log).unwrap();
        let result = machine.json(&["simulate", saved.to_str().unwrap(), "--cache-pages", "999"]);
        assert!(result["accesses"].as_u64().unwrap() >= result["misses"].as_u64().unwrap() + 50);
        assert_eq!(instances(), "");
    }
}

#[test]
fn names_stay_in_their_cells() {
    let machine = Machine::new();
    machine.create("/a,\"b\";\nc", 1);
    shell("cp /usr/bin/cksum $1", machine.path("/=1+1"));
    let (log, _) = log(&machine, &[], "./=1+1 a*");
    assert_eq!(rows(&log, "/a\\x2c\\x22b\\x22\\x3b\\x0ac")[0].3, "\\x3d1+1", "{log}");
}

#[test]
fn lost_events_are_counted_and_show_as_gaps() {
    let machine = Machine::new();
    machine.create("/file", 2000);
    let (log, said) = log(&machine, &["--buffer", "16K"], "dd if=file of=/dev/null bs=512");
    let last_seq: usize = log.lines().last().unwrap().split(',').next().unwrap().parse().unwrap();
    let lost = last_seq - (log.lines().count() - 1);
    assert!(lost > 1000 && said.contains(&format!("and lost {lost} ")), "{lost}: {said}");
}

#[test]
fn the_instance_goes_however_the_logger_ends() {
    let machine = Machine::new();
    for signal in ["INT", "TERM", "KILL"] {
        let mut logger = machine.command(&["log"]).stdout(Stdio::null()).spawn().unwrap();
        eventually("it is logging", || !instances().is_empty());
        shell(&format!("kill -{signal} $1"), logger.id().to_string());
        assert_eq!(logger.wait().unwrap().success(), signal != "KILL");
        eventually("the instance is gone", || instances().is_empty());
    }
    let mut logger = machine.command(&["log"]).stdout(Stdio::null()).spawn().unwrap();
    eventually("it is logging", || !instances().is_empty());
    shell("kill -KILL $(cat /proc/$1/task/$1/children); kill $1", logger.id().to_string());
    assert!(logger.wait().unwrap().success());
    assert_eq!(instances(), "", "after the death of its watchdog");
    assert_eq!(machine.output(&["log", "--", "sh", "-c", "exit 9"]).status.code(), Some(9));
    assert_eq!(machine.output(&["log", "--", "/no/such/program"]).status.code(), Some(127));
    assert_eq!(instances(), "");
}

#[test]
fn the_command_does_not_run_if_the_log_cannot_start() {
    let mut machine = Machine::new();
    machine.wrapper = ["setpriv", "--bounding-set=-sys_admin"].map(String::from).into();
    let said = machine.refusal(&["log", "--", "echo", "started"]);
    assert!(said.contains("tracefs is not available") && !said.contains("started"), "{said}");
}

#[test]
fn a_kernel_argument_logs_a_whole_boot_with_none_of_our_own_reads() {
    let mut machine = Machine::new();
    ["/planned", "/file"].iter().for_each(|path| machine.create(path, 10));
    machine.boot(|machine| machine.read("/planned", 0..10));
    machine.cmdline = "bootprefetch.mode=log".into();
    machine.boot(|machine| {
        machine.run(&["resume"]);
        machine.run(&["phase", "gui"]);
        machine.read("/file", 2..5);
    });
    let log = std::fs::read_to_string(machine.runtime_dir().join("boot.csv")).unwrap();
    assert!(
        rows(&log, "/file").iter().any(|row| (&*row.0, row.1, row.2) == ("read", 2, 3)),
        "{log}"
    );
    assert!(rows(&log, "/planned").is_empty() && machine.planned("/file").is_empty());
    assert_eq!(instances(), "");
}
