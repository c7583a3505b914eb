//! `install`, `doctor` and `uninstall` where another init runs, though systemd is installed too.

use crate::system::{ENABLED, System, assert_contains};
use std::fs;
use std::os::unix::fs::symlink;

const INITTAB: &str = "# A comment.\nsi::sysinit:/etc/init.d/rcS\n";

fn starting_with(program: &str, inittab: &str) -> System {
    let system = System::small();
    system.write("/etc/inittab", inittab);
    system.write("/sbin/openrc", "");
    for dir in ["init.d", "runlevels/sysinit", "runlevels/boot", "runlevels/default"] {
        fs::create_dir_all(system.path("/etc").join(dir)).unwrap();
    }
    if !system.has(program) {
        system.write(program, "");
    }
    if program != "/sbin/init" {
        symlink(program, system.path("/sbin/init")).unwrap();
    }
    system
}

#[test]
fn each_init_gets_its_own_files_and_loses_them_again() {
    let openrc = "/etc/runlevels/default/bootprefetch-gui";
    for (program, inittab, init, sign) in [
        ("/sbin/init", INITTAB, "sysvinit", "bpf3:2345:once:"),
        ("/bin/busybox", INITTAB, "busybox init", "\n::once:"),
        ("/bin/busybox", "::sysinit:/sbin/openrc sysinit\n", "OpenRC", openrc),
        ("/sbin/openrc-init", INITTAB, "OpenRC", openrc),
        ("/usr/lib/systemd/systemd", INITTAB, "systemd", ENABLED),
    ] {
        let system = starting_with(program, inittab);
        let files = || system.snapshot().into_iter().filter(|(_, digest)| digest.contains("Some"));
        let before: Vec<_> = files().collect();
        assert_contains(&system.succeeds(&["install"]), &format!("Found {init} and"));
        let edited = system.read("/etc/inittab");
        assert!(if edited == inittab { system.has(sign) } else { edited.contains(sign) }, "{init}");
        assert_eq!(system.has(ENABLED), init == "systemd");
        assert_contains(&system.succeeds(&["install"]), "nothing to change");
        assert_contains(&system.succeeds(&["doctor"]), "No faults");
        system.succeeds(&["uninstall"]);
        assert!(files().eq(before) && !system.has(openrc), "{init}");
    }
}

#[test]
fn doctor_fails_without_our_lines_and_with_an_end_unit() {
    let system = starting_with("/sbin/init", INITTAB);
    system.succeeds(&["install"]);
    system.write("/etc/inittab", INITTAB);
    system.write("/etc/bootprefetch/config.toml", "end_unit = 'a.service'");
    let output = system.bootprefetch(&["doctor"]);
    for words in ["under sysvinit is not enabled", "`end_unit` needs systemd", "2 faults"] {
        assert_contains(&String::from_utf8_lossy(&output.stdout), words);
    }
}

#[test]
fn an_init_or_an_extra_that_is_not_supported_is_named() {
    assert_contains(&starting_with("/sbin/runit-init", "").fails(&["install"]), "runit-init");
    let system = starting_with("/sbin/init", INITTAB);
    assert_contains(&system.fails(&["install", "--apps"]), "--apps needs systemd");
    fs::remove_file(system.path("/etc/inittab")).unwrap();
    assert_contains(&system.fails(&["install"]), "no /etc/inittab");
}
