//! The install step that all packages share.

use crate::system::{BINARY, System, assert_contains};
use std::fs;
use std::path::Path;
use std::process::Command;

/// A script in `packaging/`. It reuses the completions generator if `cargo test` has built that.
pub fn script(name: &str) -> Command {
    let mut command = Command::new(kit::workspace().join("packaging").join(name));
    let built = Path::new(BINARY).with_file_name("examples/completions");
    if built.exists() {
        command.env("COMPLETIONS", built);
    }
    command
}

fn staged() -> System {
    let stage = System::empty();
    kit::run(script("install-files").env("DESTDIR", stage.root()).arg(BINARY)).unwrap();
    stage
}

#[test]
fn a_package_holds_what_the_bare_binary_installs() {
    let packaged = staged().snapshot();
    for programs in [&["mkinitramfs", "update-initramfs"][..], &["dracut"], &["mkinitcpio"]] {
        let system = System::empty();
        system.write("/usr/lib/systemd/systemd", "");
        for program in programs {
            system.write(&format!("/usr/bin/{program}"), "");
        }
        let before = system.snapshot();
        system.succeeds(&["install"]);
        let mut added = system.snapshot();
        added.retain(|path, _| path.starts_with("usr") && !before.contains_key(path));
        assert!(added.len() > 8, "{added:?}");
        for (path, digest) in added {
            assert_eq!(packaged.get(&path), Some(&digest), "{}", path.display());
        }
    }
}

#[test]
fn a_packages_files_are_left_to_the_package_manager() {
    let system = staged();
    system.write("/usr/lib/systemd/systemd", "");
    fs::create_dir_all(system.path("/etc/systemd/system")).unwrap();
    let before = system.snapshot();
    system.succeeds(&["install"]);
    assert_contains(&system.succeeds(&["uninstall"]), "belong to a package");
    assert_eq!(system.snapshot(), before);
}

#[test]
fn a_dynamic_binary_is_not_packaged() {
    let stage = System::empty();
    let result = kit::run(script("install-files").env("DESTDIR", stage.root()).arg("/bin/true"));
    assert_contains(&result.unwrap_err().to_string(), "not statically linked");
    assert!(!stage.has("/usr"));
}

#[test]
fn bash_completes_commands() {
    let stage = staged();
    let ask = r#". "$0"; COMP_WORDS=(bootprefetch unins) COMP_CWORD=1
        _bootprefetch bootprefetch unins bootprefetch; echo "${COMPREPLY[@]}""#;
    let file = stage.path("/usr/share/bash-completion/completions/bootprefetch");
    assert_eq!(kit::run(Command::new("bash").args(["-c", ask]).arg(file)).unwrap(), "uninstall\n");
}

#[test]
fn the_recipes_carry_the_crates_version() {
    let version = env!("CARGO_PKG_VERSION");
    assert_contains(include_str!("../../packaging/arch/PKGBUILD"), &format!("pkgver={version}\n"));
    let spec = include_str!("../../packaging/rpm/bootprefetch.spec");
    assert_contains(spec, &format!("Version:        {version}\n"));
}

#[test]
#[ignore = "needs lintian"]
fn lintian_has_no_complaint() {
    let out = System::empty();
    let deb =
        kit::run(script("build-deb").arg(kit::release_binary().unwrap()).arg(out.root())).unwrap();
    kit::run(Command::new("lintian").args(["--fail-on", "error,warning", deb.trim()])).unwrap();
}
