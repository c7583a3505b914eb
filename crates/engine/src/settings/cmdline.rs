//! What the kernel command line asks of us, and what it says about this boot.

use linux::logging::OrLog;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    #[default]
    Both,
    Record,
    Replay,
    /// Only write the event log. Recording and replay are off, since their reads would be in it.
    Log,
}

impl Mode {
    pub fn records(self) -> bool {
        matches!(self, Self::Both | Self::Record)
    }

    pub fn replays(self) -> bool {
        matches!(self, Self::Both | Self::Replay)
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Cmdline {
    pub disabled: bool,
    pub mode: Mode,
    /// The argument that makes this a rescue, update or crash-dump boot.
    pub special: Option<String>,
    /// Arguments of ours that were not understood.
    pub faults: Vec<String>,
}

impl Cmdline {
    /// `BOOTPREFETCH_CMDLINE` replaces the kernel's own line, for tests.
    pub fn read(in_initramfs: bool) -> Self {
        let line = match std::env::var_os("BOOTPREFETCH_CMDLINE") {
            Some(line) => line.into_encoded_bytes(),
            None => std::fs::read("/proc/cmdline").or_log("read /proc/cmdline").unwrap_or_default(),
        };
        Self::parse(&String::from_utf8_lossy(&line), in_initramfs)
    }

    /// A later argument overrides an earlier one. The prefix `rd.` holds in the initramfs only.
    pub fn parse(line: &str, in_initramfs: bool) -> Self {
        let mut parsed = Self::default();
        for argument in split_arguments(line) {
            let (mut key, value) = match argument.split_once('=') {
                Some((key, value)) => (key, Some(value)),
                None => (argument.as_str(), None),
            };
            if in_initramfs {
                key = key.strip_prefix("rd.").unwrap_or(key);
            }
            match (key, value) {
                ("bootprefetch.enable", None) => parsed.disabled = false,
                ("bootprefetch.enable", Some(value)) => match parse_bool(value) {
                    Some(enabled) => parsed.disabled = !enabled,
                    None => parsed.faults.push(argument),
                },
                ("bootprefetch.mode", Some("record")) => parsed.mode = Mode::Record,
                ("bootprefetch.mode", Some("replay")) => parsed.mode = Mode::Replay,
                ("bootprefetch.mode", Some("log")) => parsed.mode = Mode::Log,
                _ if key.starts_with("bootprefetch.") => parsed.faults.push(argument),
                _ if is_special(key, value) => parsed.special = Some(argument),
                _ => {}
            }
        }
        parsed
    }
}

/// Splits at white space outside double quotes, and drops the quotes.
fn split_arguments(line: &str) -> Vec<String> {
    let mut arguments = Vec::new();
    let mut current = String::new();
    let mut is_quoted = false;
    for c in line.chars() {
        if c == '"' {
            is_quoted = !is_quoted;
        } else if c.is_whitespace() && !is_quoted {
            arguments.push(std::mem::take(&mut current));
        } else {
            current.push(c);
        }
    }
    arguments.push(current);
    arguments
}

fn is_special(key: &str, value: Option<&str>) -> bool {
    match (key, value) {
        ("single" | "rescue" | "emergency" | "recovery" | "-b" | "s" | "S" | "1", None) => true,
        ("systemd.unit", Some(unit)) => ["rescue", "emergency", "system-update", "kdump"]
            .iter()
            .any(|special| unit.starts_with(special)),
        ("init", Some(program)) => ["/sh", "/bash", "/dash"].iter().any(|sh| program.ends_with(sh)),
        ("elfcorehdr", _) => true,
        _ => false,
    }
}

pub(crate) fn parse_bool(word: &str) -> Option<bool> {
    match word.to_lowercase().as_str() {
        "1" | "yes" | "true" | "on" => Some(true),
        "0" | "no" | "false" | "off" => Some(false),
        _ => None,
    }
}
