//! Work on a disk image that is not running.

use anyhow::{Result, ensure};
use std::path::{Path, PathBuf};
use std::process::Command;

/// A file under `tests/qemu/guest/`.
pub fn asset(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("guest").join(name)
}

/// Fails with advice if this machine cannot build and boot guests.
pub fn check_host() -> Result<()> {
    ensure!(
        cfg!(target_arch = "x86_64"),
        "the guests are built in chroots, and need an x86-64 host"
    );
    let is_root = rustix::process::geteuid().is_root();
    ensure!(is_root, "guests are built on loop mounts, which need root: use scripts/test");
    Ok(())
}

/// Runs `script` on the host, with `image` mounted at `$ROOT` and `arguments` as `$1` and so on.
pub fn mounted(image: &Path, script: &str, arguments: &[&Path]) -> Result<String> {
    let mount_point = tempfile::tempdir()?;
    // Mounts and stray processes end with the namespaces, however the script ends.
    let mut unshare = Command::new("unshare");
    unshare.args(["--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    unshare.arg(asset("with-image")).arg(image).arg(script).args(arguments);
    kit::run(unshare.env("ROOT", mount_point.path()))
}

/// Runs `script` in a chroot of `image`.
pub fn chroot(image: &Path, script: &str) -> Result<String> {
    mounted(image, r#"in_chroot "$1""#, &[Path::new(script)])
}

/// Copies a file of the host's into `image`.
pub fn put(image: &Path, from: &Path, to: &str) -> Result<()> {
    mounted(image, r#"cp "$1" "$ROOT$2""#, &[from, Path::new(to)]).map(drop)
}

pub fn copy(from: &Path, to: &Path) -> Result<()> {
    kit::run(Command::new("cp").args(["--sparse=always", "--reflink=auto"]).arg(from).arg(to))
        .map(drop)
}

pub fn create_empty(path: &Path) -> Result<()> {
    Ok(std::fs::File::create(path)?.set_len(2 << 30)?)
}
