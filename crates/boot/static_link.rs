//! Links a program statically however it is built. Both build scripts use it.
//!
//! `cargo install --git` ignores `.cargo/config.toml`, so `+crt-static` cannot be set there.
//! Instead, linker scripts named like glibc's shared libraries send the linker to the archives.

use std::path::PathBuf;
use std::{env, fs, io};

const STAND_INS: [&str; 7] = ["c", "m", "gcc_s", "util", "rt", "pthread", "dl"];
const ARCHIVES: &str = "GROUP(-l:libc.a -l:libm.a -l:libgcc_eh.a -l:libgcc.a)\n";

pub fn setting(name: &str) -> String {
    env::var(name).unwrap_or_default()
}

/// The arguments that make the linker's result static.
pub fn static_link_args() -> io::Result<Vec<String>> {
    let already_static = setting("CARGO_CFG_TARGET_FEATURE").contains("crt-static");
    if already_static || setting("CARGO_CFG_TARGET_ENV") != "gnu" {
        return Ok(Vec::new());
    }
    let dir = PathBuf::from(setting("OUT_DIR"));
    for name in STAND_INS {
        fs::write(dir.join(format!("lib{name}.so")), ARCHIVES)?;
    }
    // glibc has no start-up code for a static position-independent program on 32-bit ARM.
    let is_arm = setting("CARGO_CFG_TARGET_ARCH") == "arm";
    let flags = if is_arm { &["-no-pie", "-static"][..] } else { &["-static-pie"] };
    Ok(flags.iter().map(|&flag| flag.into()).chain([format!("-L{}", dir.display())]).collect())
}
