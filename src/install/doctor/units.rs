//! What the running systemd says of our units, and of the `end_unit`.

use super::DoctorReport;
use crate::install::files;
use crate::install::tree::Tree;
use crate::settings::Settings;
use nix::sys::signal::Signal;

const RUNNING_SYSTEMD: &str = "/run/systemd/system";
/// systemd's `ExecMainCode` for a process that ended by itself.
const EXITED: i32 = 1;

pub(crate) fn check(tree: &Tree, settings: &Settings, report: &mut DoctorReport) {
    if !tree.is_own() || !tree.has(RUNNING_SYSTEMD) {
        return;
    }
    // A command's failure never fails its unit, so only its status shows it.
    for unit in files::units() {
        let properties = show(tree, unit, "ExecMainCode,ExecMainStatus");
        let number = |key| value(&properties, key).and_then(|text| text.parse().ok()).unwrap_or(0);
        let ending = match (number("ExecMainCode"), number("ExecMainStatus")) {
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
        && value(&show(tree, unit, "LoadState"), "LoadState").is_some_and(|state| state != "loaded")
    {
        report.fault(
            format_args!("the end_unit {unit} does not exist or is masked, so each recording lasts to its limit"),
            "Correct `end_unit` in the settings.",
        );
    }
}

/// Empty if systemd does not answer.
fn show(tree: &Tree, unit: &str, properties: &str) -> String {
    let output =
        tree.command("systemctl").args(["show", "--property", properties, "--", unit]).output();
    output.map(|output| String::from_utf8_lossy(&output.stdout).into_owned()).unwrap_or_default()
}

fn value<'a>(properties: &'a str, key: &str) -> Option<&'a str> {
    properties.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='))
}
