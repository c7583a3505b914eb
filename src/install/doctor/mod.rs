//! `doctor`: what stands between this system and a prefetched boot, and what to do about it.

mod kernel;
mod learning;
mod wiring;

use super::job::say;
use super::tree::Tree;
use crate::host::root::Root;
use anyhow::Result;
use rustix::fs::OFlags;
use std::fmt::Display;
use std::path::Path;

/// Prints each finding as it is made, and counts the faults.
#[derive(Default)]
struct Findings {
    faults: usize,
}

impl Findings {
    fn ok(&self, finding: impl Display) {
        say(format_args!("ok     {finding}"));
    }

    /// Prefetch works, though perhaps not as well as it could.
    fn note(&self, finding: impl Display) {
        say(format_args!("note   {finding}"));
    }

    fn fault(&mut self, finding: impl Display, remedy: impl Display) {
        self.faults += 1;
        say(format_args!("FAULT  {finding}\n       {remedy}"));
    }
}

/// Returns whether all is well. Changes nothing.
pub fn doctor(root: &Path) -> Result<bool> {
    let tree = Tree::open(root)?;
    let root = Root::open(root)?;
    let mut findings = Findings::default();
    kernel::check(&root, &mut findings);
    if tree.is_own() {
        kernel::check_command_line(&mut findings);
    }
    wiring::check(&tree, &mut findings);
    match root.open_inside("/", OFlags::PATH) {
        Ok(_) => learning::check(&root, &mut findings),
        Err(error) => findings.fault(
            format_args!("openat2 is refused, so no setting or plan can be read: {error}"),
            "Use Linux 5.6 or later.",
        ),
    }
    match findings.faults {
        0 => say("No faults."),
        1 => say("1 fault."),
        faults => say(format_args!("{faults} faults.")),
    }
    Ok(findings.faults == 0)
}
