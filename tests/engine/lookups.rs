//! Names that are looked up and never opened.

use crate::common::residency::{assert_residency, assert_residency_eq};
use crate::common::{Machine, PLAN, TRACES};
use slowdisk::DiskModel;
use std::io::Read;
use std::process::{Command, Stdio};

#[test]
fn a_command_that_only_stats_makes_few_reads_after_replay() {
    for file_system in ["xfs", "btrfs", "ext4"] {
        let mut machine = Machine::on(file_system, DiskModel::None);
        let paths: Vec<_> = (0..20_000).map(|file| format!("tree/{}/{file}", file / 50)).collect();
        paths.iter().for_each(|path| machine.write(path, ""));
        let list = machine.scratch.path().join("list");
        std::fs::write(&list, paths.join("\n")).unwrap();
        let script =
            format!("cd {}; xargs -a {} stat -c ''", machine.path("/").display(), list.display());
        let reads = |machine: &mut Machine, is_replayed: bool| {
            machine.power_cycle();
            if is_replayed {
                machine.run(&["replay", "--name", "sh"]);
            }
            machine.drive.disk.reset();
            crate::common::shell(&script, "");
            machine.drive.disk.counters().requests
        };
        let cold = reads(&mut machine, false);
        machine.power_cycle();
        machine.run(&["run", "sh", "-c", &script]);
        let replayed = reads(&mut machine, true);
        println!("{file_system}: {replayed} of {cold} reads");
        assert_residency!(replayed * 5 <= cold, "{file_system}: {replayed} of {cold} reads");
    }
}

#[test]
fn names_that_only_replay_looks_up_leave_the_plan() {
    let mut machine = Machine::on("xfs", DiskModel::None);
    machine.configure("wait = 'always'");
    let paths = ["/kept/file", "/dropped/file"];
    paths.iter().for_each(|path| machine.write(path, ""));
    let stat = |machine: &Machine, path: &str| assert!(machine.path(path).is_file());
    let is_known = |machine: &Machine, path: &str| {
        let traces = std::fs::read(machine.path(TRACES)).unwrap();
        traces.windows(path.len()).any(|part| part == path.as_bytes())
    };
    machine.boot(|machine| paths.iter().for_each(|path| stat(machine, path)));
    assert_residency_eq!(paths.map(|path| is_known(&machine, path)), [true, true]);
    (0..16).for_each(|_| drop(machine.boot(|machine| stat(machine, paths[0]))));
    assert_residency_eq!(paths.map(|path| is_known(&machine, path)), [true, false]);
}

#[test]
fn a_listed_directory_is_loaded_where_no_metadata_is_known() {
    let mut machine = Machine::on("xfs", DiskModel::None);
    machine.write("/file", "text");
    (0..60).for_each(|name| machine.write(format!("/listed/too-long-for-the-inode-{name}"), ""));
    let script = format!("cd {}; cat file; echo listed/*", machine.path("/").display());
    machine.power_cycle();
    machine.run(&["run", "sh", "-c", &script]);
    machine.power_cycle();
    machine.run(&["replay", "--name", "sh"]);
    machine.drive.disk.reset();
    crate::common::shell(&script, "");
    assert_residency_eq!(machine.drive.disk.counters().requests, 0);
}

#[test]
fn links_are_learned_also_under_a_directory_that_a_service_has_mounted_over() {
    let mut machine = Machine::on("xfs", DiskModel::None);
    machine.write("/usr/file", "");
    std::os::unix::fs::symlink("file", machine.path("/usr/link")).unwrap();
    machine.power_cycle();
    machine.run(&["start"]);
    let script = "mount --bind $0 $0; test -e $0/link; echo; read -r _";
    let mut service = Command::new("unshare");
    service.args(["--mount", "sh", "-c", script]).arg(machine.path("/usr"));
    let mut service = service.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    service.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    machine.run(&["finish"]);
    service.wait().unwrap();
    let plan = std::fs::read(machine.path(PLAN)).unwrap();
    assert_residency!(plan.windows(9).any(|part| part == b"/usr/link"));
}
