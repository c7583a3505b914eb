//! What `install`, `uninstall` and `doctor` print as they go.

use super::InstallOptions;
use model::plan::path::printable;
use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::process::Output;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

static IS_QUIET: AtomicBool = AtomicBool::new(false);

/// For work on a copy that is thrown away, whose steps would only confuse.
pub(crate) fn quietly<T>(work: impl FnOnce() -> T) -> T {
    IS_QUIET.store(true, Relaxed);
    let result = work();
    IS_QUIET.store(false, Relaxed);
    result
}

/// Prints a line. Unlike `println!`, it does not panic.
#[expect(clippy::unused_result_ok, reason = "a closed pipe must not stop the work half-way")]
pub(crate) fn say(line: impl Display) {
    if !IS_QUIET.load(Relaxed) {
        writeln!(io::stdout(), "{line}").ok();
    }
}

/// Passes on what another program printed.
#[expect(clippy::unused_result_ok, reason = "a closed pipe must not stop the work half-way")]
pub(crate) fn relay(output: &Output) {
    io::stdout().write_all(&output.stdout).ok();
    io::stderr().write_all(&output.stderr).ok();
}

pub(crate) fn shown(path: &Path) -> String {
    printable(path.as_os_str().as_encoded_bytes())
}

/// Prints a step that is about to be taken, or that a dry run would take.
pub(crate) fn announce(options: InstallOptions, verb: &str, object: impl Display) {
    let would = if options.dry_run { "would " } else { "" };
    say(format_args!("  {would}{verb} {object}"));
}
