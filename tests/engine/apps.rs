//! Launch prefetch: the service beside real programs.

use crate::common::residency::{assert_residency, assert_residency_eq, eventually_resident};
use crate::common::service::Service;
use crate::common::{Machine, eventually, shell, tally};
use slowdisk::DiskModel;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::sleep;
use std::time::Duration;

/// On the `sd` model, reading this takes a third of a second.
const PAGES: u64 = 2000;
/// Programs that work for a moment before they read, as real ones do.
const READS_DATA: &str = "sleep 0.1; cat data \"$@\" >/dev/null";

fn machine() -> Machine {
    let machine = Machine::on("ext4", DiskModel::Sd);
    machine.create("/data", PAGES);
    machine.script("/app", READS_DATA);
    machine
}

fn launch_cold(machine: &mut Machine, path: &str, arguments: &[&str]) {
    machine.with_service(|machine, _| machine.launch(path, arguments));
}

#[test]
fn a_slow_launch_gains_a_plan_without_its_document_or_its_neighbour_and_keeps_it() {
    let mut machine = machine();
    for round in 0..5 {
        let [document, neighbour] = ["document", "neighbour"].map(|name| format!("{name}{round}"));
        for name in [&document, &neighbour] {
            machine.create(name, 50);
        }
        machine.with_service(|machine, _| {
            machine.launch("/app", &[&document]);
            machine.read(&neighbour, 0..50);
        });
        assert_eq!(machine.apps(), ["/app"], "round {round}");
    }
    assert_residency_eq!(machine.app_files("app"), ["/app", "/data"]);
    let report = machine.json(&["report", "--app", "app"]);
    assert_eq!(report["engine"], "io_uring");
    assert_residency!(tally(&report)[0] >= PAGES, "{report}");
    assert_eq!(machine.report()["apps"][0]["launches"], 5);
}

#[test]
fn a_quick_launch_gains_no_plan_and_one_that_has_become_quick_loses_it() {
    let mut machine = machine();
    machine.script("/quick", "sleep 0.1");
    launch_cold(&mut machine, "/quick", &[]);
    assert!(machine.apps().is_empty());
    for _ in 0..2 {
        launch_cold(&mut machine, "/app", &[]);
    }
    assert_eq!(machine.apps(), ["/app"]);
    machine.script("/app", "sleep 0.1");
    for _ in 0..2 {
        launch_cold(&mut machine, "/app", &[]);
    }
    assert!(machine.apps().is_empty());
    assert_eq!(shell("ls $1", machine.path("/var/lib/bootprefetch/apps")), "");
}

#[test]
fn an_interpreters_arguments_say_which_application_it_is() {
    let mut machine = machine();
    shell("cp /usr/bin/perl $1", machine.path("/perl5.36"));
    for name in ["one", "two"] {
        machine.create(format!("/{name}.data"), PAGES);
        machine.write(
            format!("/{name}.pl"),
            format!("open F, '{name}.data'; 1 while read F, $_, 65536"),
        );
        for _ in 0..2 {
            launch_cold(&mut machine, "/perl5.36", &["-w", &format!("{name}.pl")]);
        }
    }
    assert_eq!(machine.apps(), ["/one.pl", "/two.pl"]);
    assert_residency!(machine.app_files("one.pl").contains(&"/one.data".into()));
    assert!(!machine.app_files("one.pl").contains(&"/two.data".into()));
}

#[test]
fn a_wrapper_script_stands_for_the_program_that_it_starts() {
    let mut machine = machine();
    machine.script("/wrapper", "./app");
    for _ in 0..2 {
        launch_cold(&mut machine, "/wrapper", &[]);
    }
    assert_eq!(machine.apps(), ["/wrapper"]);
    assert_residency_eq!(machine.app_files("wrapper"), ["/app", "/data", "/wrapper"]);
}

#[test]
fn work_that_a_service_does_for_a_launch_is_part_of_it() {
    let mut machine = machine();
    let pipe = machine.scratch.path().join("bus");
    shell("mkfifo $1", &pipe);
    machine.script("/client", &format!("sleep 0.1; echo >{0}; read -r _ <{0}", pipe.display()));
    for _ in 0..2 {
        machine.with_service(|machine, _| {
            let mut client = Command::new(machine.path("/client")).spawn().unwrap();
            std::fs::read(&pipe).unwrap();
            machine.read("/data", 0..PAGES);
            std::fs::write(&pipe, "\n").unwrap();
            assert!(client.wait().unwrap().success());
        });
    }
    assert_residency_eq!(machine.app_files("client"), ["/client", "/data"]);
}

#[test]
fn a_program_in_a_mount_namespace_of_its_own_counts_under_its_real_path() {
    let mut machine = machine();
    machine.create("/sandbox/data", PAGES);
    machine.script("/sandbox/app", "sleep 0.1; cat /mnt/data >/dev/null");
    for _ in 0..2 {
        machine.with_service(|machine, _| {
            shell(
                "unshare --mount sh -c \"mount --bind $1 /mnt; /mnt/app\"",
                machine.path("/sandbox"),
            );
        });
    }
    assert_residency_eq!(machine.app_files("/sandbox/app"), ["/sandbox/app", "/sandbox/data"]);
}

#[test]
fn the_likely_next_application_is_loaded_before_it_is_launched() {
    let mut machine = machine();
    machine.configure("app_window_seconds = 0.8");
    machine.create("/next.data", PAGES);
    machine.script("/next", "sleep 0.1; cat next.data >/dev/null");
    let mut loaded_early = Vec::new();
    for _ in 0..4 {
        machine.with_service(|machine, service| {
            machine.launch("/app", &[]);
            service.await_jobs();
            loaded_early.push(machine.resident("/next.data"));
            machine.launch("/next", &[]);
        });
    }
    assert_residency_eq!(loaded_early, [0, 0, PAGES, PAGES]);
    let predictor = &machine.report()["predictor"];
    assert_residency!(
        predictor["correct"].as_u64() >= Some(2) && predictor["correct"] == predictor["guesses"]
    );
}

#[test]
fn it_does_nothing_while_the_boot_is_recorded() {
    let mut machine = machine();
    for _ in 0..2 {
        launch_cold(&mut machine, "/app", &[]);
    }
    machine.script("/app", "sleep 0.3");
    machine.with_service(|machine, service| {
        machine.run(&["start"]);
        machine.launch("/app", &[]);
        assert!(!service.has_jobs());
        assert_eq!(machine.resident("/data"), 0);
        machine.run(&["finish"]);
        machine.launch("/app", &[]);
        eventually_resident("the plan is loaded", || machine.resident("/data") == PAGES);
    });
}

#[test]
fn when_idle_it_never_wakes_and_its_memory_stays_flat() {
    let mut machine = machine();
    machine.configure("app_window_seconds = 0.8");
    machine.with_service(|machine, service| {
        machine.launch("/app", &[]);
        service.await_jobs();
        sleep(Duration::from_secs(1));
        let state = || ["voluntary_ctxt_switches:", "RssAnon:"].map(|key| service.status(key));
        let before = state();
        sleep(Duration::from_secs(3));
        assert_eq!(state(), before);
    });
}

#[test]
fn stopped_or_killed_in_a_storm_of_execs_it_holds_none_up() {
    let machine = machine();
    for number in 0..200 {
        machine.script(&format!("/tool{number}"), "");
    }
    let (done, execs) = (AtomicBool::new(false), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                machine.launch(&format!("/tool{}", execs.fetch_add(1, Relaxed) % 200), &[]);
            }
        });
        let stages = scope.spawn(|| {
            for signals in [&["STOP", "CONT", "STOP", "KILL"][..], &["KILL"]] {
                let service = Service::start(&machine);
                for signal in signals {
                    service.signal(signal);
                    let goal = execs.load(Relaxed) + 300;
                    eventually(&format!("execs go on after {signal}"), || {
                        execs.load(Relaxed) > goal
                    });
                }
            }
        });
        let outcome = stages.join();
        done.store(true, Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn a_user_cannot_read_the_history_or_make_it_open_what_an_argument_names() {
    let mut machine = machine();
    machine.configure("app_threshold_seconds = 0");
    shell("cd $1; cp /usr/bin/perl perl; mkfifo trap; chmod 755 ..", machine.path("/"));
    let as_nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"];
    machine.with_service(|machine, _| {
        // The interpreter cannot open the FIFO, but root could, and would hang.
        let trap = format!("chmod 600 trap; cd $1; {} ./perl trap || :", as_nobody.join(" "));
        shell(&format!("cd $1; {trap}"), machine.path("/"));
        machine.launch("/app", &[]);
    });
    assert!(machine.apps().contains(&"/app".into()));
    shell(&format!("cp {} $1", crate::common::BINARY), machine.path("/bootprefetch"));
    for arguments in ["apps list", "apps forget --all", "show --app app", "report --app app"] {
        let script =
            format!("cd $1; ! {} ./bootprefetch --root . {arguments} 2>&1", as_nobody.join(" "));
        let output = shell(&script, machine.path("/"));
        assert!(output.contains("root") && !output.contains("/data"), "{output}");
    }
}

#[test]
fn a_faulty_setting_does_not_turn_the_service_off() {
    let mut machine = machine();
    machine.configure("wiat = 'never'");
    launch_cold(&mut machine, "/app", &[]);
    assert_eq!(machine.apps(), ["/app"]);
}

#[test]
fn forgetting_removes_one_application_or_all() {
    let mut machine = machine();
    machine.script("/other", READS_DATA);
    for path in ["/app", "/other"] {
        launch_cold(&mut machine, path, &[]);
    }
    assert!(machine.refusal(&["apps", "forget", "app", "typo"]).contains("\"typo\""));
    assert_eq!(machine.apps(), ["/app", "/other"]);
    machine.run(&["apps", "forget", "app"]);
    assert_eq!(machine.apps(), ["/other"]);
    machine.write("/var/lib/bootprefetch/apps.catalogue", "damaged");
    assert!(machine.refusal(&["apps", "list"]).contains("apps.catalogue: damaged"));
    shell("chattr +i $1/*.plan", machine.path("/var/lib/bootprefetch/apps"));
    assert!(machine.refusal(&["apps", "forget", "--all"]).contains("cannot remove"));
    shell("chattr -i $1/*.plan", machine.path("/var/lib/bootprefetch/apps"));
    machine.run(&["apps", "forget", "--all"]);
    assert_eq!(shell("ls $1", machine.path("/var/lib/bootprefetch/apps")), "");
}

#[test]
fn a_launch_is_recorded_for_as_long_as_it_reads_and_its_plan_follows_the_memory_budget() {
    let mut machine = machine();
    machine.configure("app_window_seconds = 0.5\napp_threshold_seconds = 0");
    let files: Vec<_> = (0..8).map(|number| format!("/part{number}")).collect();
    files.iter().for_each(|path| machine.create(path, 256));
    machine.script("/slow", "for part in part*; do sleep 0.3; cat $part >/dev/null; done");
    // With replay the disk falls silent early, and the plan must say how long the launch is.
    for _ in 0..4 {
        launch_cold(&mut machine, "/slow", &[]);
    }
    assert_residency!(files.iter().all(|path| machine.app_files("slow").contains(path)));

    machine.drive.model = DiskModel::None;
    machine.configure("app_threshold_seconds = 0");
    machine.write("/huge", "");
    shell("truncate -s 600M $1", machine.path("/huge"));
    // On this disk a launch could be over before the service has found it to be cold.
    machine.script("/large", "cat data >/dev/null; cat; cat data huge >/dev/null");
    let launch = |machine: &Machine, service: &Service| {
        let mut large = Command::new(machine.path("/large")).stdin(Stdio::piped()).spawn().unwrap();
        service.await_recording();
        // Waiting closes its input, which lets it go on.
        assert!(large.wait().unwrap().success());
    };
    machine.with_service(launch);
    let planned = machine.json(&["show", "--app", "large"])["phases"][0]["bytes"].as_u64();
    assert_residency!(planned > Some(600 << 20), "{planned:?}");
    machine.configure("app_threshold_seconds = 0\nmemory = '100M'");
    machine.with_service(launch);
    let notes = machine.json(&["report", "--app", "large"])["notes"].to_string();
    assert!(notes.contains("to fit the memory budget"), "{notes}");
}

#[test]
fn what_the_last_launch_used_stays_out_of_the_next_ones_plan() {
    let mut machine = machine();
    machine.configure("app_window_seconds = 60");
    machine.create("/next.data", PAGES);
    let first_is_saved =
        "for _ in $(seq 300); do [ -e var/lib/*/apps.catalogue ] || sleep 0.1; done";
    machine.script("/next", &format!("{first_is_saved}; sleep 1; cat next.data >/dev/null"));
    machine.with_service(|machine, service| {
        machine.launch("/app", &[]);
        assert!(service.has_jobs(), "the first launch should still be recorded");
        machine.launch("/next", &[]);
    });
    assert_eq!(machine.apps(), ["/app", "/next"]);
    let files = machine.app_files("/next");
    assert!(files.iter().all(|path| path.starts_with("/next")), "{files:?}");
    assert_residency!(files.contains(&"/next.data".into()), "{files:?}");
}

#[test]
fn a_plan_that_is_not_listed_yet_outlasts_other_changes_until_the_next_recording() {
    let mut machine = machine();
    launch_cold(&mut machine, "/app", &[]);
    let plans = machine.path("/var/lib/bootprefetch/apps");
    // As a job leaves it between saving a plan and listing its application.
    shell("cp $1/app-*.plan $1/new.plan", &plans);
    machine.run(&["apps", "forget", "app"]);
    assert_eq!(shell("ls $1", &plans), "new.plan\n");
    launch_cold(&mut machine, "/app", &[]);
    assert!(!plans.join("new.plan").exists());
}
