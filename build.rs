//! Links the binary statically however it is built.
//!
//! `cargo install --git` ignores `.cargo/config.toml`, so `+crt-static` cannot be set there.
//! Instead, linker scripts named like glibc's shared libraries send the linker to the archives.

use std::path::PathBuf;
use std::{env, fs, io};

const STAND_INS: [&str; 7] = ["c", "m", "gcc_s", "util", "rt", "pthread", "dl"];
const ARCHIVES: &str = "GROUP(-l:libc.a -l:libm.a -l:libgcc_eh.a -l:libgcc.a)\n";

fn main() -> io::Result<()> {
    println!("cargo:rerun-if-changed=build.rs");
    let setting = |name| env::var(name).unwrap_or_default();
    let already_static = setting("CARGO_CFG_TARGET_FEATURE").contains("crt-static");
    if already_static || setting("CARGO_CFG_TARGET_ENV") != "gnu" {
        return Ok(());
    }
    let dir = PathBuf::from(setting("OUT_DIR"));
    for name in STAND_INS {
        fs::write(dir.join(format!("lib{name}.so")), ARCHIVES)?;
    }
    println!("cargo:rustc-link-arg-bins=-L{}", dir.display());
    // glibc has no start-up code for a static position-independent program on 32-bit ARM.
    let is_arm = setting("CARGO_CFG_TARGET_ARCH") == "arm";
    for flag in if is_arm { &["-no-pie", "-static"][..] } else { &["-static-pie"] } {
        println!("cargo:rustc-link-arg-bins={flag}");
    }
    Ok(())
}
