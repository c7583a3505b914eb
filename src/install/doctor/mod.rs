//! `doctor`: finds what keeps this system from a prefetched boot, and says what to do about it.

mod installation;
mod kernel;
mod mounts;
mod state;
mod units;

use super::output::say;
use anyhow::Result;
use linux::files::editing::MIN_KERNEL;
use linux::files::root::Root;
use std::fmt::Display;
use std::path::Path;

/// Prints each finding as it is made, and counts the faults.
#[derive(Default)]
struct DoctorReport {
    faults: usize,
}

impl DoctorReport {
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

/// Returns whether it found no fault. It changes nothing.
pub(crate) fn doctor(path: &Path) -> Result<bool> {
    let root = Root::open(path)?;
    let mut report = DoctorReport::default();
    kernel::check_features(&root, &mut report);
    if root.is_own() {
        kernel::check_command_line(&mut report);
    }
    match root.try_openat2() {
        Ok(()) => {
            installation::check(&root, &mut report);
            let settings = state::check_settings_and_plan(&root, &mut report);
            units::check(&root, &settings, &mut report);
            mounts::check(path, &settings, &mut report);
        }
        Err(error) => report.fault(
            format_args!("openat2 is refused, so no setting or plan can be read: {error}"),
            format_args!("Use Linux {MIN_KERNEL} or later."),
        ),
    }
    match report.faults {
        0 => say("No faults."),
        1 => say("1 fault."),
        faults => say(format_args!("{faults} faults.")),
    }
    Ok(report.faults == 0)
}
