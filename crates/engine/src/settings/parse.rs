//! Applies the file's keys to the settings. A key that cannot be applied becomes a message.

use super::pattern::parse_mount_point;
use super::syntax::{self, LineFault, LineNumbers};
use super::value::{normalize, suggestion};
use super::{GLOBAL_KEYS, MOUNT_KEYS, MountSettings, SettingKey, Settings};
use model::plan::path::printable;
use std::collections::HashSet;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

const MAX_FAULTS: usize = 5;
const MAX_MESSAGE_CHARS: usize = 300;

struct SettingsParser {
    settings: Settings,
    faults: Vec<LineFault>,
    lines: LineNumbers,
    /// TOML refuses a key that is repeated exactly, but not one that is spelt in two ways.
    seen_keys: HashSet<String>,
}

/// The name of every setting.
pub fn keys() -> impl Iterator<Item = &'static str> {
    names(MOUNT_KEYS).chain(names(GLOBAL_KEYS)).chain(["mount"])
}

/// The settings that are valid, and a message for each of the first few that are not.
pub fn parse(bytes: &[u8]) -> (Settings, Vec<String>) {
    let (text, faults) = syntax::to_toml(bytes);
    let mut parser = SettingsParser {
        settings: Settings::default(),
        faults,
        lines: LineNumbers::new(&text),
        seen_keys: HashSet::new(),
    };
    match DeTable::parse(&text) {
        Ok(table) => parser.read_top_level(table.get_ref()),
        // An error that survived the repairs spans several lines, so no part of the file can be
        // trusted.
        Err(_) => {
            if let Some(first) = parser.faults.iter_mut().min() {
                first.message.insert_str(0, "no setting at all is read, because of this: ");
            }
        }
    }
    parser.faults.sort();
    (parser.settings, parser.faults.iter().take(MAX_FAULTS).map(describe).collect())
}

impl SettingsParser {
    fn read_top_level(&mut self, table: &DeTable) {
        for (key, value) in table {
            if let Err(problem) = self.read_top_level_key(key.get_ref(), value.get_ref()) {
                self.report(key, format!("`{}` {problem}", key.get_ref()));
            }
        }
    }

    fn read_top_level_key(&mut self, key: &str, value: &DeValue) -> Result<(), String> {
        let name = normalize(key);
        if let ("mount" | "mounts", DeValue::Table(mounts)) = (name.as_str(), value) {
            for (point, table) in mounts {
                if let Err(message) = self.read_mount(point.get_ref(), table.get_ref()) {
                    self.report(point, message);
                }
            }
            return Ok(());
        }
        if name == "mount" {
            return Err("needs a mount point, as in [mount.\"/home\"]".into());
        }
        if name.starts_with('/') {
            return self.read_mount(key, value);
        }
        if !self.seen_keys.insert(name.clone()) {
            return Err("is set twice".into());
        }
        if let Some((_, set)) = find(GLOBAL_KEYS, &name) {
            set(&mut self.settings, value)
        } else if let Some((_, set)) = find(MOUNT_KEYS, &name) {
            set(&mut self.settings.everywhere, value)
        } else {
            Err(format!("is not a setting{}", suggestion(&name, keys())))
        }
    }

    fn read_mount(&mut self, point: &str, table: &DeValue) -> Result<(), String> {
        let point = parse_mount_point(point)?;
        let DeValue::Table(table) = table else {
            return Err(format!("{point} needs a table of settings, as in [mount.\"/home\"]"));
        };
        let mut mount = MountSettings::default();
        for (key, value) in table {
            if let Err(problem) = read_mount_key(&mut mount, key.get_ref(), value.get_ref()) {
                self.report(key, format!("`{}` {problem}", key.get_ref()));
            }
        }
        self.settings.mounts.push((point, mount));
        Ok(())
    }

    fn report(&mut self, key: &Spanned<DeString>, message: String) {
        self.faults.push(LineFault { line: self.lines.line_at(key.span().start), message });
    }
}

fn read_mount_key(mount: &mut MountSettings, key: &str, value: &DeValue) -> Result<(), String> {
    let name = normalize(key);
    if let Some((_, set)) = find(MOUNT_KEYS, &name) {
        set(mount, value)
    } else if keys().any(|known| known == name) {
        Err("holds for the whole machine: move it above the first table".into())
    } else {
        Err(format!("is not a setting{}", suggestion(&name, names(MOUNT_KEYS))))
    }
}

fn names<T>(keys: &[SettingKey<T>]) -> impl Iterator<Item = &'static str> {
    keys.iter().map(|(name, _)| *name)
}

fn find<'a, T>(keys: &'a [SettingKey<T>], name: &str) -> Option<&'a SettingKey<T>> {
    keys.iter().find(|(known, _)| *known == name)
}

fn describe(fault: &LineFault) -> String {
    let message: String = fault.message.chars().take(MAX_MESSAGE_CHARS).collect();
    format!("line {}: {}", fault.line, printable(message.as_bytes()))
}
