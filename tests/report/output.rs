//! Errors, filters, and file names that contain markup or control characters.

use crate::common::Machine;
use crate::common::residency::assert_residency_eq;
use crate::text;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;

const HOSTILE: [&[u8]; 4] = [
    b"/<!--<script></script><img src=x onerror=document.body.remove()>",
    b"/\x1b[2J\xc2\x9b31m",
    b"/two\nlines",
    b"/caf\xe9",
];

pub fn machine_with_hostile_names() -> Machine {
    let mut machine = Machine::new();
    let names = HOSTILE.map(OsStr::from_bytes);
    for name in names {
        machine.create(name, 8);
    }
    for n in 0..60 {
        machine.create(format!("/lib/{n:02}.so"), 4);
    }
    machine.boot(|machine| {
        for name in names {
            machine.read(name, 0..8);
        }
        machine.run(&["phase", "gui"]);
        for n in 0..60 {
            machine.read(format!("/lib/{n:02}.so"), 0..1 + n / 59);
        }
    });
    machine
}

#[test]
fn hostile_names_stay_text() {
    let machine = machine_with_hostile_names();
    for arguments in [&["report"][..], &["report", "--json"], &["show"], &["show", "--json"]] {
        let text = text(&machine, arguments);
        assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text:?}");
        assert!(text.contains("[2J") && !text.contains("two\nlines"), "{text:?}");
        assert!(text.contains("\\xe9"), "{text:?}");
    }
}

#[test]
fn show_filters_and_sorts() {
    let machine = machine_with_hostile_names();
    let paths = |flags: &[&str]| -> Vec<String> {
        let listing = machine.json(&[&["show"], flags].concat());
        let phases = listing["phases"].as_array().unwrap().iter();
        let files = phases.flat_map(|phase| phase["files"].as_array().unwrap());
        files.map(|file| file["path"].as_str().unwrap().to_owned()).collect()
    };
    assert_residency_eq!(paths(&["--phase", "root"]).len(), HOSTILE.len());
    assert_residency_eq!(paths(&["--path", "/lib/"]).len(), 60);
    assert_eq!(paths(&["--path", "/li"]).len(), 0);
    assert_residency_eq!(
        paths(&["--path", "*/?9.so", "--sort", "size"])[..2],
        ["/lib/59.so", "/lib/09.so"]
    );
    assert!(machine.refusal(&["show", "--phase", "x"]).contains("root, gui"));
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let machine = machine_with_hostile_names();
    for arguments in [&["report"][..], &["report", "--json"], &["show"]] {
        let (_, writer) = std::io::pipe().unwrap();
        let output = machine.command(arguments).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
}

#[test]
fn no_data_and_damage_come_with_advice() {
    let machine = Machine::new();
    assert!(text(&machine, &["report"]).contains("reboot twice"));
    machine.write("/var/lib/bootprefetch/boot.history", "rubbish, and a little more");
    let message = machine.refusal(&["report"]);
    assert!(message.contains("damaged") && message.contains("next boot"), "{message}");
}

#[test]
fn without_privilege_it_refuses() {
    use std::os::unix::process::CommandExt;
    let machine = machine_with_hostile_names();
    // The build directory may be closed to other users.
    let binary = machine.scratch.path().join("bootprefetch");
    std::fs::copy(crate::common::BINARY, &binary).unwrap();
    std::fs::set_permissions(machine.scratch.path(), PermissionsExt::from_mode(0o755)).unwrap();
    let mut command = std::process::Command::new(binary);
    let output = command.args(machine.command(&["report"]).get_args()).uid(65534).output().unwrap();
    assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
    assert!(String::from_utf8_lossy(&output.stderr).contains("sudo"), "{output:?}");
}

#[test]
fn every_json_field_is_documented() {
    fn check(value: &serde_json::Value) {
        for (key, inner) in value.as_object().into_iter().flatten() {
            assert!(include_str!("../../docs/report.md").contains(&format!("`{key}`")), "{key}");
            check(inner);
        }
        for element in value.as_array().into_iter().flatten() {
            check(element);
        }
    }
    let mut machine = machine_with_hostile_names();
    machine.boot(|machine| check(&machine.report()));
}
