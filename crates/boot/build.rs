//! Links the boot's program statically, and without what it never uses.

mod static_link;

use static_link::{setting, static_link_args};
use std::{fs, io};

/// A panic ends the program at once, so nothing reads these tables. They are a ninth of its size.
const NO_UNWINDING: &str = "SECTIONS { /DISCARD/ : { *(.eh_frame .gcc_except_table*) } } \
    INSERT AFTER .text;\n";

fn main() -> io::Result<()> {
    println!("cargo:rerun-if-changed=build.rs");
    let mut arguments = static_link_args()?;
    // This is the one target on which the program is known to link without them.
    if setting("PROFILE") == "release" && setting("TARGET") == "x86_64-unknown-linux-gnu" {
        let script = format!("{}/no-unwinding.ld", setting("OUT_DIR"));
        fs::write(&script, NO_UNWINDING)?;
        arguments.extend([format!("-T{script}"), "-Wl,--no-eh-frame-hdr".into()]);
    }
    for argument in arguments {
        println!("cargo:rustc-link-arg-examples={argument}");
    }
    Ok(())
}
