//! At the limits all works, and past them the refusal names the limit and takes little memory.

use crate::common::residency::{assert_residency, assert_residency_eq};
use crate::common::{Machine, PLAN, shell};
use engine::store::envelope::seal;
use model::testing::{plan_of, with_valid_checksum};
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

pub fn capped() -> Machine {
    capped_on("ext4")
}

pub fn capped_on(file_system: &str) -> Machine {
    let mut machine = Machine::on(file_system, slowdisk::DiskModel::None);
    machine.wrapper = ["prlimit", "--data=400000000", "--cpu=20"].map(String::from).into();
    machine
}

fn sealed(version: u8, kind: &str, contents: &[&[u8]]) -> Vec<u8> {
    let head = [b"BOOTPREF".as_slice(), &[0; 32], &[version, 0, 0, 0], kind.as_bytes()].concat();
    with_valid_checksum([head, contents.concat()].concat())
}

#[test]
#[ignore = "slow"]
fn a_hundred_thousand_files_are_recorded_and_loaded_with_1024_descriptors_and_then_unmounted() {
    let mut machine = Machine::new();
    machine.wrapper = vec!["prlimit".into(), "--nofile=1024".into()];
    let paths: Vec<_> = (0..100_000).map(|file| format!("/many/{}/{file}", file / 500)).collect();
    paths.iter().for_each(|path| machine.write(path, "x"));
    machine.boot(|machine| paths.iter().for_each(|path| machine.read(path, 0..0)));
    assert_eq!(machine.report()["boots"][0]["files_opened"], 100_000);

    machine.write(PLAN, seal(&plan_of(paths.iter().map(String::as_str))).unwrap());
    machine.power_cycle();
    let log = machine.run(&["replay"]);
    assert_residency!(log.contains("loaded 390.6 MiB of 100000 files, and skipped 0"), "{log}");
    machine.drive.unmount();
}

#[test]
fn a_plan_that_would_fill_memory_is_refused() {
    let machine = capped();
    // One phase, and then 2^23 files, each of the smallest size.
    let (phase, file) = (b"\x01\x01a".as_slice(), b"\x01/\0\0\0\0\0\0\0");
    let many_files = sealed(1, "plan", &[phase, b"\x80\x80\x80\x04", &file.repeat(1 << 23)]);
    let many_spans = [phase, b"\x01", &file[..5], b"\x80\x80\x80\x08", &vec![0; 1 << 24]];
    let mut endless = plan_of(["/a", "/b"]);
    endless.files.iter_mut().for_each(|file| file.spans[0].pages.end.0 = 1 << 36);
    let offered = machine.scratch.path().join("offered");
    for (bytes, limit) in [
        (many_files, "256 MiB of memory"),
        (sealed(1, "plan", &many_spans), "256 MiB of memory"),
        (seal(&endless).unwrap(), "limit of 256 TiB"),
        (vec![0; 129 << 20], "limit of 128 MiB"),
    ] {
        fs::write(&offered, bytes).unwrap();
        let message = machine.refusal(&["import", offered.to_str().unwrap()]);
        assert!(message.contains(limit) && message.contains("offered"), "{message}");
    }
}

#[test]
fn deep_paths_in_a_plan_take_no_more_than_their_length() {
    let machine = capped();
    let deep = "/d".repeat(2000);
    let paths: Vec<_> = (0..1000).map(|number| format!("/memory/{number}{deep}")).collect();
    machine.write("/memory/mount-point", "");
    shell("mount -t tmpfs none $1", machine.path("/memory"));
    let offered = machine.scratch.path().join("offered");
    fs::write(&offered, seal(&plan_of(paths.iter().map(String::as_str))).unwrap()).unwrap();
    machine.run(&["import", offered.to_str().unwrap()]);
    shell("umount $1", machine.path("/memory"));
}

#[test]
fn settings_that_are_too_large_or_too_deep_are_refused() {
    let machine = capped();
    for (settings, cause) in [
        ("#".repeat(2 << 20), "limit of 1 MiB"),
        (format!("exclude = {}", "[".repeat(500_000)), "line 1: "),
        (format!("a = {}", "{a=".repeat(200_000)), "line 1: "),
        (format!("{}a = 1", "a.".repeat(400_000)), "line 1: "),
        ("[\n".repeat(100_000), "line 1: "),
    ] {
        machine.configure(&settings);
        let message = machine.refusal(&["merge"]);
        assert!(message.contains(cause) && message.len() < 2000, "{message:.300}");
    }
}

#[test]
fn a_request_that_is_too_long_or_too_deep_is_refused_and_the_recording_goes_on() {
    let mut machine = Machine::new();
    machine.create("/file", 8);
    machine.boot(|machine| {
        let deep = format!(r#"{{"protocol":1,"command":"finish","a":{}"#, "[".repeat(10_000));
        for (request, limit) in
            [(" ".repeat(1 << 20), "limit of 1 MiB"), (deep + "\n", "recursion limit")]
        {
            let mut stream = UnixStream::connect(machine.runtime_dir().join("control")).unwrap();
            stream.write_all(request.as_bytes()).unwrap();
            let reply = BufReader::new(stream).lines().next().unwrap().unwrap();
            assert!(reply.contains(limit), "{reply}");
        }
        machine.read("/file", 0..8);
    });
    assert_residency_eq!(machine.planned("/file"), [0..8]);
}

#[test]
fn a_newer_file_is_neither_replaced_nor_removed_whatever_its_size() {
    let mut machine = Machine::new();
    machine.create("/file", 8);
    let newer = [
        (PLAN, sealed(9, "plan", &[&vec![0; 129 << 20]])),
        ("/etc/bootprefetch/early.plan", sealed(9, "plan", &[])),
        ("/var/lib/bootprefetch/apps/gone.traces", sealed(9, "trac", &[])),
        ("/var/lib/bootprefetch/apps.opens", sealed(9, "opns", &[])),
    ];
    let offered = machine.scratch.path().join("offered");
    fs::write(&offered, seal(&plan_of(["/file"])).unwrap()).unwrap();
    for (path, bytes) in newer {
        machine.write(path, &bytes);
        let mut said = machine.boot(|machine| machine.read("/file", 0..8));
        for command in [&["import", offered.to_str().unwrap()][..], &["apps", "forget", "--all"]] {
            said += str::from_utf8(&machine.output(command).stderr).unwrap();
        }
        assert!(said.contains(&format!("{path}: written by a newer bootprefetch")), "{said}");
        assert_eq!(
            File::open(machine.path(path)).unwrap().metadata().unwrap().len(),
            bytes.len() as u64
        );
        fs::remove_file(machine.path(path)).unwrap();
    }
}

#[test]
fn a_simulation_that_outgrows_the_address_space_is_refused_by_name() {
    let mut machine = Machine::new();
    machine.wrapper = ["prlimit", "--as=100000000"].map(String::from).into();
    let log = machine.scratch.path().join("log.csv");
    let simulate = |flags: &'static str| -> Vec<&str> {
        ["simulate", log.to_str().unwrap()].into_iter().chain(flags.split(' ')).collect()
    };
    fs::write(&log, "op,ino,page,count\nread,1,0,16777216\n").unwrap();
    for flags in ["--policy lru", "--policy opt", "--sweep", "--readahead predictor --depth 32"] {
        let message = machine.refusal(&simulate(flags));
        assert!(message.contains("limit of 95 MiB"), "{flags}: {message}");
    }
    fs::write(&log, "op,ino,page,count\nread,1,0,50000\n").unwrap();
    assert_eq!(machine.json(&simulate("--policy opt"))["misses"], 50_000);
}
