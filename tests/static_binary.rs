//! The release binary is what an initramfs gets, and what every boot reads from the slow disk.

use std::fs;
use std::process::Command;

#[test]
fn the_release_binary_is_small_and_runs_in_an_empty_root() {
    let binary = kit::release_binary().unwrap();
    let size = fs::metadata(&binary).unwrap().len();
    assert!(size <= 4_000_000, "it has grown to {size} bytes");

    // With no loader and no library there, only a static binary starts.
    let root = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    fs::copy(&binary, root.path().join("bootprefetch")).unwrap();
    let mut chroot = Command::new("chroot");
    let said = kit::run(chroot.arg(root.path()).args(["/bootprefetch", "--version"])).unwrap();
    assert_eq!(said.trim(), concat!("bootprefetch ", env!("CARGO_PKG_VERSION")));
}
