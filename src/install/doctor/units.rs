//! What the running systemd says of our units, and of the `end_unit`.

use super::DoctorReport;
use crate::install::files;
use crate::install::init::Init;
use engine::settings::Settings;
use linux::files::root::Root;
use linux::process::systemd::{self, Properties};
use nix::sys::signal::Signal;

/// systemd's `ExecMainCode` for a process that ended by itself.
const EXITED: i32 = 1;

pub(crate) fn check(root: &Root, settings: &Settings, report: &mut DoctorReport) {
    if settings.end_unit.is_some() && Init::detect(root).is_ok_and(|init| init != Init::Systemd) {
        report.fault(
            "`end_unit` needs systemd, so each recording lasts to its limit",
            "Remove it from the settings.",
        );
    }
    if !root.is_own() || !root.exists(systemd::RUNNING) {
        return;
    }
    // A command's failure never fails its unit, so only its status shows it.
    for unit in files::units() {
        let properties = show(unit, "ExecMainCode,ExecMainStatus");
        let ending = match (properties.number("ExecMainCode"), properties.number("ExecMainStatus"))
        {
            (_, 0) => continue,
            (EXITED, status) => format!("exited with {status}"),
            (_, libc::SIGTERM) => continue,
            (_, signal) => {
                format!(
                    "was killed by {}",
                    Signal::try_from(signal).map_or("a signal", Signal::as_str)
                )
            }
        };
        report.fault(
            format_args!("{unit} did not do its job in this boot: its command {ending}"),
            format_args!("See `journalctl -b -u {unit}`, and check any drop-in that confines it."),
        );
    }
    if let Some(unit) = &settings.end_unit
        && show(unit, "LoadState").text("LoadState").is_some_and(|state| state != "loaded")
    {
        report.fault(
            format_args!("the end_unit {unit} does not exist or is masked, so each recording lasts to its limit"),
            "Correct `end_unit` in the settings.",
        );
    }
}

/// Empty if systemd does not answer.
fn show(unit: &str, keys: &str) -> Properties {
    Properties::of(Some(unit), keys).unwrap_or_default()
}
