//! The files of `plans attach`. The guests show what systemd does with them.

use crate::system::{System, assert_contains};
use std::os::unix::fs::symlink;

fn with_services() -> System {
    let system = System::small();
    system.write("/usr/lib/systemd/system/db.service", "");
    system.write("/usr/lib/systemd/system/pg@.service", "");
    system.write("/etc/systemd/system/db.service.d/own.conf", "");
    system.write("/srv/data/table", "");
    for (target, link) in [
        ("/usr/lib/systemd/system/db.service", "/etc/systemd/system/alias.service"),
        ("/dev/null", "/etc/systemd/system/masked.service"),
        ("data", "/srv/link"),
    ] {
        symlink(target, system.path(link)).unwrap();
    }
    system
}

#[test]
fn detach_and_uninstall_leave_nothing_of_attach() {
    let system = with_services();
    let before = system.snapshot();
    system.succeeds(&["install"]);
    let installed = system.snapshot();
    let attach = || {
        assert_contains(&system.succeeds(&["plans", "attach", "alias", "/srv/data"]), "db.service");
        system.succeeds(&["plans", "attach", "pg@15-main.service"]);
        assert!(system.has("/etc/systemd/system/pg@15-main.service.d/bootprefetch-plan.conf"));
    };
    attach();
    for name in ["db.service", "pg@15-main"] {
        system.succeeds(&["plans", "detach", name]);
    }
    assert_eq!(system.snapshot(), installed);
    assert_contains(&system.succeeds(&["plans", "detach", "db"]), "nothing to change");
    attach();
    system.succeeds(&["uninstall"]);
    assert_eq!(system.snapshot(), before);
}

#[test]
fn a_mistake_is_named_and_changes_nothing() {
    let system = with_services();
    assert_contains(&system.fails(&["plans", "attach", "db"]), "`bootprefetch install` first");
    system.succeeds(&["install"]);
    let before = system.snapshot();
    for (args, cause) in [
        (&["bd"][..], "there is no bd.service"),
        (&["masked"], "or it is masked"),
        (&["db.socket"], "not the name of a service"),
        (&["../db"], "not the name of a service"),
        (&["pg@.service"], "is a template"),
        (&["db", "/srv/dat"], "there is no /srv/dat"),
        (&["db", "/srv/link/table"], "leads through a link"),
    ] {
        assert_contains(&system.fails(&[&["plans", "attach"], args].concat()), cause);
    }
    assert_eq!(system.snapshot(), before);
}
