//! What the kernel command line asks of us, and what it says about this boot.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    #[default]
    Both,
    Record,
    Replay,
    /// Only the event log is kept, which our own reads would spoil.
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
    pub fn read(in_initramfs: bool) -> Self {
        let line = match std::env::var_os("BOOTPREFETCH_CMDLINE") {
            Some(line) => line.into_encoded_bytes(),
            None => std::fs::read("/proc/cmdline").unwrap_or_default(),
        };
        Self::parse(&String::from_utf8_lossy(&line), in_initramfs)
    }

    /// A later argument overrides an earlier one.
    pub fn parse(line: &str, in_initramfs: bool) -> Self {
        let mut parsed = Self::default();
        let mut quoted = false;
        let ends_word = |c: char| {
            quoted ^= c == '"';
            c.is_whitespace() && !quoted
        };
        for word in line.split(ends_word).map(|word| word.replace('"', "")) {
            let (key, value) = word.split_once('=').map_or((&*word, None), |(k, v)| (k, Some(v)));
            let key = if in_initramfs { key.strip_prefix("rd.").unwrap_or(key) } else { key };
            match (key, value) {
                ("bootprefetch.enable", _) => match value.map_or(Some(true), switch) {
                    Some(enabled) => parsed.disabled = !enabled,
                    None => parsed.faults.push(word.clone()),
                },
                ("bootprefetch.mode", Some("record")) => parsed.mode = Mode::Record,
                ("bootprefetch.mode", Some("replay")) => parsed.mode = Mode::Replay,
                ("bootprefetch.mode", Some("log")) => parsed.mode = Mode::Log,
                _ if key.starts_with("bootprefetch.") => parsed.faults.push(word.clone()),
                _ if is_special(key, value) => parsed.special = Some(word.clone()),
                _ => {}
            }
        }
        parsed
    }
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

pub fn switch(word: &str) -> Option<bool> {
    match word.to_lowercase().as_str() {
        "1" | "yes" | "true" | "on" => Some(true),
        "0" | "no" | "false" | "off" => Some(false),
        _ => None,
    }
}
