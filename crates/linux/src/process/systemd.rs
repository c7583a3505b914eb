//! Asks the running systemd for properties, through `systemctl`.

use anyhow::{Context, Result, ensure};
use std::process::{Command, Stdio};
use std::time::Duration;

/// This directory exists if systemd is the init system.
pub const RUNNING: &str = "/run/systemd/system";
/// How many seconds `systemctl` may wait for an answer. It is short because a boot or a shutdown
/// may be waiting for us.
const TIMEOUT: &str = "3";

const TIME_UNITS: [(&str, f64); 9] = [
    ("us", 1e-6),
    ("ms", 1e-3),
    ("s", 1.0),
    ("min", 60.0),
    ("h", 3600.0),
    ("d", 86_400.0),
    ("w", 604_800.0),
    ("month", 2_629_800.0),
    ("y", 31_557_600.0),
];

/// Lines of `KEY=VALUE`, as `systemctl show` prints them.
#[derive(Default)]
pub struct Properties(pub String);

impl Properties {
    /// Asks for the properties of a unit, or of the manager itself if `unit` is None. `keys` are
    /// separated by commas.
    pub fn of(unit: Option<&str>, keys: &str) -> Result<Self> {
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

    /// A time span, such as `1min 30s`. `None` for `infinity`.
    pub fn duration(&self, key: &str) -> Option<Duration> {
        let seconds_in = |part: &str| {
            let (number, unit) = part.split_at(part.find(char::is_alphabetic)?);
            let (_, seconds) = TIME_UNITS.iter().find(|(name, _)| *name == unit)?;
            Some(number.parse::<f64>().ok()? * seconds)
        };
        let seconds = self.text(key)?.split(' ').map(seconds_in).sum::<Option<f64>>()?;
        Duration::try_from_secs_f64(seconds).ok()
    }

    /// A missing number reads as zero, which is also what systemd prints for an event that has not
    /// happened.
    pub fn number<T: std::str::FromStr + Default>(&self, key: &str) -> T {
        self.text(key).and_then(|text| text.parse().ok()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_spans_are_read_as_systemctl_prints_them() {
        let millis = |text| Some(Properties(format!("T={text}")).duration("T")?.as_millis());
        let spans = ["1min 30s", "500ms", "1.500000s", "1h 2min", "infinity", "", "5 parsecs"];
        let expected = [Some(90_000), Some(500), Some(1500), Some(3_720_000), None, None, None];
        assert_eq!(spans.map(millis), expected);
    }
}
