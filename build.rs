//! Links the full program statically, and builds the boot's small program for it to carry.
//!
//! One file is then all that a user needs to copy. Cargo cannot make one program depend on another,
//! so this script runs cargo a second time, with the `boot` profile and a directory of its own.

#[path = "crates/boot/static_link.rs"]
mod static_link;

use static_link::{setting, static_link_args};
use std::path::PathBuf;
use std::process::Command;
use std::{fs, io};

fn main() -> io::Result<()> {
    println!("cargo:rerun-if-changed=build.rs");
    for argument in static_link_args()? {
        println!("cargo:rustc-link-arg-bins={argument}");
    }
    let carried = PathBuf::from(setting("OUT_DIR")).join("boot-program");
    // That build takes a minute after each change. A debug build does without, and installs itself.
    if setting("PROFILE") != "release" {
        return fs::write(carried, []);
    }
    for source in ["crates", "Cargo.lock", "Cargo.toml"] {
        println!("cargo:rerun-if-changed={source}");
    }
    fs::copy(build_boot_program()?, carried).map(drop)
}

fn build_boot_program() -> io::Result<PathBuf> {
    let (target, dir) = (setting("TARGET"), PathBuf::from(setting("OUT_DIR")).join("target"));
    let mut cargo = Command::new(setting("CARGO"));
    cargo.args(["build", "--locked", "--profile", "boot", "--package", "bootprefetch-boot"]);
    cargo.args(["--example", "boot", "--target", &target, "--target-dir"]).arg(&dir);
    // The compiler's flags are inherited through the environment, but the linker is not.
    if let Some(linker) = std::env::var_os("RUSTC_LINKER") {
        cargo.env(
            format!("CARGO_TARGET_{}_LINKER", target.to_uppercase().replace('-', "_")),
            linker,
        );
    }
    if !cargo.status()?.success() {
        return Err(io::Error::other("the boot's program could not be built"));
    }
    Ok(dir.join(target).join("boot/examples/boot"))
}
