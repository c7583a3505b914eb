//! Reads the settings as people type them, and says what they probably meant where it cannot.

use super::syntax::{self, Faults, Lines};
use super::value::{budget, choice, flag, hint, normal, patterns, seconds, unit};
use super::{Place, Settings};
use crate::history::Wait;
use crate::plan::cost::Class;
use crate::plan::path::{FilePath, printable};
use std::collections::HashSet;
use toml::de::{DeTable, DeValue};

const PLACE_KEYS: [&str; 3] = ["device", "wait", "exclude"];
const OTHER_KEYS: [&str; 15] = [
    "frozen",
    "memory",
    "engine",
    "wait_limit_seconds",
    "settle_seconds",
    "limit_seconds",
    "end_unit",
    "app_window_seconds",
    "app_threshold_seconds",
    "predict_apps",
    "predict_memory",
    "predict_files",
    "reorder_at_shutdown",
    "reorder_limit_seconds",
    "mount",
];
const MAX_FAULTS: usize = 5;
const LONGEST_FAULT: usize = 300;

/// Faults, each with the offset at which it lies.
type Found = Vec<(usize, String)>;

/// The name of every setting.
pub fn keys() -> impl Iterator<Item = &'static str> {
    PLACE_KEYS.into_iter().chain(OTHER_KEYS)
}

/// The settings that are valid, and a message for each that is not.
pub fn parse(bytes: &[u8]) -> (Settings, Vec<String>) {
    let (text, mut faults): (_, Faults) = syntax::to_toml(bytes);
    let (mut settings, mut found, lines) = (Settings::default(), Found::new(), Lines::of(&text));
    let table = DeTable::parse(&text);
    if let Ok(table) = &table {
        read_top(table.get_ref(), &mut settings, &mut found);
    }
    faults.extend(found.into_iter().map(|(offset, fault)| (lines.at(offset), fault)));
    faults.sort();
    // What is still not TOML spans several lines, and nothing read from it can be trusted.
    if let Some((_, first)) = faults.first_mut().filter(|_| table.is_err()) {
        first.insert_str(0, "no setting at all is read, because of this: ");
    }
    let describe = |(line, fault): (_, String)| {
        let shown: String = fault.chars().take(LONGEST_FAULT).collect();
        format!("line {line}: {}", printable(shown.as_bytes()))
    };
    (settings, faults.into_iter().take(MAX_FAULTS).map(describe).collect())
}

fn read_top(table: &DeTable, settings: &mut Settings, found: &mut Found) {
    let mut seen = HashSet::new();
    for (key, value) in table {
        let (name, value) = (normal(key.get_ref()), value.get_ref());
        let result = match (name.as_str(), value) {
            ("mount" | "mounts", DeValue::Table(mounts)) => {
                for (point, table) in mounts {
                    let read = read_mount(point.get_ref(), table.get_ref(), settings, found);
                    found.extend(read.err().map(|fault| (point.span().start, fault)));
                }
                Ok(())
            }
            ("mount", _) => Err("needs a mount point, as in [mount.\"/home\"]".into()),
            _ if name.starts_with('/') => read_mount(key.get_ref(), value, settings, found),
            _ if !seen.insert(name.clone()) => Err("is set twice".into()),
            ("frozen", _) => flag(value).map(|frozen| settings.frozen = frozen),
            ("memory", _) => budget(value).map(|memory| settings.memory = memory),
            ("engine", _) => {
                choice(value, &[("auto", true), ("io_uring", true), ("fadvise", false)])
                    .map(|ring| settings.use_io_uring = ring)
            }
            ("wait_limit_seconds", _) => seconds(value).map(|limit| settings.wait_limit = limit),
            ("settle_seconds", _) => seconds(value).map(|settle| settings.settle = settle),
            ("limit_seconds", _) => seconds(value).map(|limit| settings.limit = limit),
            ("end_unit", _) => unit(value).map(|unit| settings.end_unit = unit),
            ("app_window_seconds", _) => seconds(value).map(|window| settings.apps.window = window),
            ("app_threshold_seconds", _) => {
                seconds(value).map(|least| settings.apps.threshold = least)
            }
            ("reorder_at_shutdown", _) => flag(value).map(|on| settings.reorder = on),
            ("reorder_limit_seconds", _) => {
                seconds(value).map(|limit| settings.reorder_limit = limit)
            }
            ("predict_apps", _) => flag(value).map(|on| settings.apps.predict = on),
            ("predict_memory", _) => budget(value).map(|most| settings.apps.predict_memory = most),
            ("predict_files", _) => flag(value).map(|on| settings.apps.predict_files = on),
            _ => read_place(&name, value, &mut settings.everywhere, &OTHER_KEYS),
        };
        found.extend(result.err().map(|e| (key.span().start, format!("`{}` {e}", key.get_ref()))));
    }
}

fn read_mount(
    point: &str,
    table: &DeValue,
    settings: &mut Settings,
    found: &mut Found,
) -> Result<(), String> {
    let trimmed = if point == "/" { point } else { point.trim_end_matches('/') };
    let (Some(point), DeValue::Table(table)) = (FilePath::new(trimmed.as_bytes()), table) else {
        return Err("a mount's table is named by its absolute path, as in [mount.\"/home\"]".into());
    };
    let mut place = Place::default();
    for (key, value) in table {
        let read = read_place(&normal(key.get_ref()), value.get_ref(), &mut place, &[]);
        found.extend(read.err().map(|e| (key.span().start, format!("`{}` {e}", key.get_ref()))));
    }
    settings.mounts.push((point, place));
    Ok(())
}

fn read_place(name: &str, value: &DeValue, place: &mut Place, also: &[&str]) -> Result<(), String> {
    let classes = [Class::Hdd, Class::Flash, Class::Network].map(|c| (c.name(), Some(c)));
    let devices = [&[("auto", None)], &classes[..]].concat();
    let waits = [("auto", Wait::Auto), ("always", Wait::Always), ("never", Wait::Never)];
    match name {
        "device" => place.device = Some(choice(value, &devices)?),
        "wait" => place.wait = Some(choice(value, &waits)?),
        "exclude" => place.exclude = Some(patterns(value)?),
        _ if OTHER_KEYS.contains(&name) => {
            return Err("holds for the whole machine: move it above the first table".into());
        }
        _ => return Err(format!("is not a setting{}", hint(name, PLACE_KEYS.iter().chain(also)))),
    }
    Ok(())
}
