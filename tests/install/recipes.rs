//! The RPM and the Arch package: built with no network, and given to their own package managers.

use crate::system::{ENABLED, System, assert_contains};
use std::path::Path;
use std::process::Command;

/// Runs `script` beside the source archive, with no network, no cache of crates, and not as root.
fn build(dir: &Path, script: &str) {
    kit::run(crate::packaging::script("build-source").arg(dir)).unwrap();
    let mut build = Command::new("unshare");
    build.args(["--net", "--map-user=1000", "--map-group=1000", "sh", "-ec", script]);
    build.current_dir(dir).env("CARGO_HOME", dir.join("cargo")).env("TOP", kit::workspace());
    let quick = [("LTO", "false"), ("OPT_LEVEL", "0"), ("CODEGEN_UNITS", "16")];
    build.envs(quick.map(|(key, value)| (format!("CARGO_PROFILE_RELEASE_{key}"), value)));
    kit::run(build.env_remove("CARGO_TARGET_DIR")).unwrap();
}

/// Debian has both managers, though they know nothing of its own packages.
fn system() -> System {
    let packages = ["systemd", "rpm", "pacman-package-manager"];
    System::unpack(&kit::debian_tar("package-managers", &packages, &[]).unwrap())
}

fn installs_and_removes(system: &System, install: &str, remove: &str) {
    system.shell(install);
    assert!(!system.has(ENABLED));
    assert_contains(&system.shell("bootprefetch install"), "Installed.");
    assert!(system.has(ENABLED));
    assert_contains(&system.shell("bootprefetch doctor || :"), "the units are enabled");
    system.shell(remove);
    let leftovers = "find /etc /usr /var/lib -iname '*bootprefetch*'";
    assert_eq!(system.shell(leftovers), "");
}

#[test]
#[ignore = "slow"]
fn the_rpm_builds_offline_and_rpm_installs_and_removes_it() {
    let system = system();
    let script = r#"rpmbuild -bb --nodeps -D "_topdir $PWD/rpm" -D "_sourcedir $PWD" \
        "$TOP/packaging/rpm/bootprefetch.spec""#;
    build(&system.path("/srv"), script);
    installs_and_removes(&system, "rpm -i --nodeps /srv/rpm/RPMS/*/*.rpm", "rpm -e bootprefetch");
}

#[test]
#[ignore = "slow"]
fn the_arch_package_builds_offline_and_pacman_installs_and_removes_it() {
    let system = system();
    build(&system.path("/srv"), r#"cp "$TOP"/packaging/arch/* .; makepkg --nodeps"#);
    system.write("/etc/pacman.conf", "[options]\nArchitecture = auto\nSigLevel = Never\n");
    let install = "mkdir -p /var/lib/pacman; pacman -Udd --noconfirm /srv/*.pkg.tar*";
    installs_and_removes(&system, install, "pacman -R --noconfirm bootprefetch");
}
