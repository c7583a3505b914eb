//! A signal in the middle of `install` or `uninstall` leaves no half of either.

use crate::system::{ENABLED, System, assert_contains};
use rustix::process::{Pid, Signal, kill_process_group};
use std::fs;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Stdio;
use std::time::Duration;

/// For a script in the system: waits there until `interrupt` has sent its signal.
pub const PAUSE: &str = ": >/tmp/paused; while [ -e /tmp/paused ]; do sleep 0.02; done";

/// Does as a terminal does: signals the whole process group, and takes no more output.
pub fn interrupt(system: &System, args: &[&str], signal: Signal) {
    let mut command = system.command();
    command.args(args).process_group(0).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    while !system.has("/tmp/paused") {
        assert_eq!(child.try_wait().unwrap(), None, "it ended before the pause");
        std::thread::sleep(Duration::from_millis(10));
    }
    drop((child.stdout.take(), child.stderr.take()));
    kill_process_group(Pid::from_child(&child), signal).unwrap();
    fs::remove_file(system.path("/tmp/paused")).unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(signal.as_raw()));
}

#[test]
fn an_image_is_finished_first() {
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let system = System::small();
        crate::repacking::add_initramfs(&system, "gzip");
        // It packs nothing, to be quick.
        let gzip = format!("#!/bin/sh\n[ $1 != -d ] || exec busybox gzip -d\n{PAUSE}; cat\n");
        system.script("/usr/local/bin/gzip", gzip);
        interrupt(&system, &["install"], signal);
        assert_contains(&system.succeeds(&["install"]), "nothing to change");

        system.shell(
            "cd /tmp/initramfs; mkdir -p usr/bin; : >usr/bin/bootprefetch
            find . | cpio -o -H newc | busybox gzip >/boot/initrd.img-1",
        );
        system.write("/var/lib/bootprefetch/boot.plan", "");
        interrupt(&system, &["uninstall"], signal);
        assert!(!system.has(ENABLED) && !system.has("/var/lib/bootprefetch"));
        assert!(!system.shell("lsinitramfs /boot/initrd.img-1").contains("bootprefetch"));
    }
}

#[test]
fn a_running_systems_generator_is_not_cut_short() {
    for signal in ["INT", "TERM", "HUP"] {
        let system = System::with_initramfs();
        let generator = system.read("/usr/sbin/update-initramfs");
        let pausing = generator.replace("set -e\n", &format!("set -e\n{PAUSE}; echo working\n"));
        system.script("/usr/sbin/update-initramfs", pausing);
        let interrupt = |command| {
            // The signal goes to a new process group, which bootprefetch leads.
            let script = format!(
                "(until [ -e /tmp/paused ]; do sleep 0.02; done; kill -{signal} -$(cat /tmp/group); rm /tmp/paused /tmp/group) &
                setsid sh -c 'echo $$ >/tmp/group; exec /run/binary {command}'; echo status $?; wait"
            );
            let said = kit::run(system.inside("sh").args(["-c", &script])).unwrap();
            assert!(said.contains("working") && !said.contains("status 0"), "{said}");
        };
        let before = system.snapshot();
        interrupt("install");
        assert_contains(&system.succeeds(&["install"]), "nothing to change");
        system.write("/var/lib/bootprefetch/boot.plan", "");
        interrupt("uninstall");
        assert_eq!(system.snapshot(), before);
    }
}
