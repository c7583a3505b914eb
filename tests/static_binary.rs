//! The release binary, and the small program that it installs for the initramfs and the units.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

/// With no loader and no library there, only a static program starts.
fn run_in_an_empty_root(program: &Path, argument: &str) -> Output {
    let root = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    fs::copy(program, root.path().join("program")).unwrap();
    // With this variable an error captures a backtrace, which the small program cannot do.
    let mut chroot = Command::new("chroot");
    chroot.env("RUST_BACKTRACE", "1").arg(root.path()).args(["/program", argument]);
    chroot.output().unwrap()
}

#[test]
fn the_release_binary_is_static_and_installs_a_small_static_program_by_itself() {
    let binary = kit::release_binary().unwrap();
    let version = concat!("bootprefetch ", env!("CARGO_PKG_VERSION"), "\n");
    assert_eq!(run_in_an_empty_root(&binary, "--version").stdout, version.as_bytes());

    let image = tempfile::tempdir().unwrap();
    fs::create_dir_all(image.path().join("usr/lib/systemd")).unwrap();
    fs::write(image.path().join("usr/lib/systemd/systemd"), "").unwrap();
    kit::run(Command::new(&binary).arg("--root").arg(image.path()).arg("install")).unwrap();
    let small = image.path().join(&engine::store::BOOT_PROGRAM[1..]);
    let said = String::from_utf8(run_in_an_empty_root(&small, "finish").stderr).unwrap();
    assert!(said.contains("no recording is under way"), "{said}");
    // Debian compresses an initramfs in this way.
    let packed = Command::new("zstd").args(["-9", "-c"]).arg(&small).output().unwrap().stdout.len();
    assert!((1..1_150_000).contains(&packed), "it adds {packed} bytes to an initramfs");

    // A package's build takes the same program out of the binary without running it.
    let package = tempfile::tempdir().unwrap();
    let mut install = Command::new(kit::workspace().join("packaging/install-files"));
    kit::run(install.arg(&binary).env("DESTDIR", package.path()).env("COMPLETIONS", "true"))
        .unwrap();
    let packaged = package.path().join(&engine::store::BOOT_PROGRAM[1..]);
    assert!(fs::read(packaged).unwrap() == fs::read(small).unwrap());
}
