//! Mounts that are served only when named, and roots that cannot be served. Servers that fail are
//! tried in guests.

use crate::common::residency::assert_residency;
use crate::common::{Machine, shell};

/// Mounts an image of 40 files at /fuse with squashfuse, for as long as `work` takes.
fn with_fuse(machine: &mut Machine, work: impl FnOnce(&Machine)) {
    machine.power_cycle();
    let script = "cd $1; [ -e image ] || { mkdir -p tree/dir fuse
            head -c 1280K /dev/urandom | split -b 32K - tree/dir/; mksquashfs tree image -quiet; }
        squashfuse image fuse";
    shell(script, machine.path("/"));
    work(machine);
    shell("umount $1; while pidof -q squashfuse; do sleep 0.02; done", machine.path("/fuse"));
}

#[test]
fn a_fuse_mount_is_learned_and_loaded_only_where_it_is_named() {
    let mut machine = Machine::new();
    let job = format!("cat {}/* >/dev/null", machine.path("/fuse/dir").display());
    with_fuse(&mut machine, |machine| {
        machine.run(&["run", "sh", "-c", &job]);
        assert!(!machine.json(&["show", "--name", "sh"]).to_string().contains("/fuse/dir/"));
    });
    with_fuse(&mut machine, |machine| {
        machine.run(&["run", "--mount", "/fuse/dir", "sh", "-c", &job]);
        let said = machine.refusal(&["replay", "--name", "sh"]);
        assert!(said.contains("/fuse (fuse.squashfuse) cannot be"), "{said}");
    });
    machine.configure("remote_mounts = ['/fuse']");
    with_fuse(&mut machine, |machine| {
        machine.run(&["replay", "--name", "sh"]);
        assert_residency!(
            machine.resident("/fuse/dir/aa") == 8 && machine.resident("/fuse/dir/bn") == 8
        );
    });
}

#[test]
fn every_command_names_a_root_that_cannot_be_served_and_doctor_fails() {
    let mut machine = Machine::new();
    with_fuse(&mut machine, |machine| {
        let root = machine.path("/fuse");
        for (command, status) in [("doctor", 1), ("replay", 1), ("report", 0)] {
            let output = machine.output(&[command, "--root", root.to_str().unwrap()]);
            let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            assert!(said.contains("/ (fuse.squashfuse) cannot be prefetched"), "{said}");
            assert_eq!(output.status.code(), Some(status), "{said}");
        }
    });
}
