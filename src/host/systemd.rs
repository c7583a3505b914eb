//! Asks the running systemd for properties, through `systemctl`.

use anyhow::{Context, Result, ensure};
use std::process::{Command, Stdio};

/// It exists if systemd is the init system.
pub(crate) const RUNNING: &str = "/run/systemd/system";
/// In seconds. A boot or a shutdown may be waiting for us.
const TIMEOUT: &str = "3";

/// Lines of `KEY=VALUE`, as `systemctl show` prints them.
#[derive(Default)]
pub struct Properties(pub String);

impl Properties {
    /// Of a unit, or of the manager itself. `keys` are separated by commas.
    pub(crate) fn of(unit: Option<&str>, keys: &str) -> Result<Self> {
        let mut systemctl = Command::new("systemctl");
        systemctl.args(["show", "--property", keys, "--"]).args(unit);
        systemctl.env("SYSTEMD_BUS_TIMEOUT", TIMEOUT).stdin(Stdio::null());
        let output = systemctl.output().context("cannot run systemctl")?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "systemctl: {}", complaint.trim());
        Ok(Self(String::from_utf8_lossy(&output.stdout).into_owned()))
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='))
    }

    /// Zero if it is missing, as systemd itself has it for what has not happened.
    pub fn number<T: std::str::FromStr + Default>(&self, key: &str) -> T {
        self.text(key).and_then(|text| text.parse().ok()).unwrap_or_default()
    }
}
