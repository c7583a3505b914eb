//! Reads the settings as people type them, and says what they probably meant where it cannot.

use super::{Budget, Place, Settings};
use crate::plan::cost::Class;
use crate::plan::history::Wait;
use crate::plan::path::{FilePath, printable};
use glob::Pattern;
use std::time::Duration;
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
const LONGEST_SECONDS: f64 = 86_400.0;

/// Faults, each with the offset at which it lies.
type Faults = Vec<(usize, String)>;

/// The name of every setting.
pub fn keys() -> impl Iterator<Item = &'static str> {
    PLACE_KEYS.into_iter().chain(OTHER_KEYS)
}

/// The settings that are valid, and a message for each that is not.
pub fn parse(bytes: &[u8]) -> (Settings, Vec<String>) {
    let text = decode(bytes);
    let mut settings = Settings::default();
    let mut faults = Faults::new();
    match DeTable::parse(&text) {
        Ok(table) => read_top(table.get_ref(), &mut settings, &mut faults),
        Err(error) => faults.push((error.span().map_or(0, |at| at.start), error.message().into())),
    }
    faults.sort();
    let line = |offset| 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    let describe =
        |(at, fault): (_, String)| format!("line {}: {}", line(at), printable(fault.as_ref()));
    (settings, faults.into_iter().take(5).map(describe).collect())
}

/// Editors on Windows write a byte order mark, and sometimes UTF-16.
fn decode(bytes: &[u8]) -> String {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = rest.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
        String::from_utf16_lossy(&units)
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    }
}

fn read_top(table: &DeTable, settings: &mut Settings, faults: &mut Faults) {
    for (key, value) in table {
        let (name, value) = (normal(key.get_ref()), value.get_ref());
        let result = match (name.as_str(), value) {
            ("mount" | "mounts", DeValue::Table(mounts)) => {
                for (point, table) in mounts {
                    let read = read_mount(point.get_ref(), table.get_ref(), settings, faults);
                    faults.extend(read.err().map(|fault| (point.span().start, fault)));
                }
                Ok(())
            }
            ("mount", _) => Err("needs a mount point, as in [mount.\"/home\"]".into()),
            _ if name.starts_with('/') => read_mount(key.get_ref(), value, settings, faults),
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
        faults.extend(result.err().map(|e| (key.span().start, format!("`{}` {e}", key.get_ref()))));
    }
}

fn read_mount(
    point: &str,
    table: &DeValue,
    settings: &mut Settings,
    faults: &mut Faults,
) -> Result<(), String> {
    let trimmed = if point == "/" { point } else { point.trim_end_matches('/') };
    let (Some(point), DeValue::Table(table)) = (FilePath::new(trimmed.as_bytes()), table) else {
        return Err("a mount's table is named by its absolute path, as in [mount.\"/home\"]".into());
    };
    let mut place = Place::default();
    for (key, value) in table {
        let read = read_place(&normal(key.get_ref()), value.get_ref(), &mut place, &[]);
        faults.extend(read.err().map(|e| (key.span().start, format!("`{}` {e}", key.get_ref()))));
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

fn normal(word: &str) -> String {
    word.trim().to_lowercase().replace(['-', ' '], "_")
}

fn hint<'a>(typed: &str, known: impl Iterator<Item = &'a &'a str>) -> String {
    let scored = known.map(|name| (strsim::jaro_winkler(typed, name), name));
    let best = scored.filter(|(score, _)| *score > 0.75).max_by(|a, b| a.0.total_cmp(&b.0));
    best.map_or_else(String::new, |(_, name)| format!("; did you mean `{name}`?"))
}

/// Any plain value as text, so that `"60"` and `60` mean the same.
fn scalar(value: &DeValue) -> String {
    match value {
        DeValue::String(text) => text.trim().to_owned(),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(flag) => flag.to_string(),
        other => format!("a {}", other.type_str()),
    }
}

fn choice<T: Copy>(value: &DeValue, options: &[(&str, T)]) -> Result<T, String> {
    let (typed, names) = (scalar(value), options.iter().map(|(name, _)| name));
    let chosen = options.iter().find(|(name, _)| *name == normal(&typed));
    chosen.map(|(_, value)| *value).ok_or_else(|| {
        let list = names.clone().map(|name| format!("\"{name}\"")).collect::<Vec<_>>().join(", ");
        format!("is `{typed}`, but must be one of {list}{}", hint(&normal(&typed), names))
    })
}

fn flag(value: &DeValue) -> Result<bool, String> {
    let typed = scalar(value);
    super::cmdline::switch(&typed).ok_or(format!("is `{typed}`, but must be true or false"))
}

fn seconds(value: &DeValue) -> Result<Duration, String> {
    let typed = scalar(value);
    let number = typed.trim_end_matches('s').trim_end().parse().ok();
    let number = number.filter(|number| (0.0..=LONGEST_SECONDS).contains(number));
    number
        .map(Duration::from_secs_f64)
        .ok_or(format!("is `{typed}`, but must be a number of seconds up to {LONGEST_SECONDS}"))
}

fn budget(value: &DeValue) -> Result<Budget, String> {
    let typed = scalar(value);
    let share = typed.strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok());
    let share = share.filter(|share| (0.0..=100.0).contains(share));
    let budget = share.map(|share| Budget::Percent(share.ceil() as u64));
    budget.or(parse_size(&typed).ok().map(Budget::Bytes)).ok_or(format!(
        "is `{typed}`, but must be a size such as \"512M\" or a share such as \"50%\""
    ))
}

/// Bytes, from text such as `512M` or `1.5 GiB`.
pub fn parse_size(typed: &str) -> Result<u64, &'static str> {
    let digits = typed.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(typed.len());
    let unit = typed[digits..].trim().to_lowercase();
    let shift = |unit| ["k", "m", "g", "t"].iter().position(|&known| known == unit);
    let bytes = typed[..digits].parse::<f64>().ok().and_then(|number| match unit.as_str() {
        // A small bare number is more likely megabytes than bytes, so it is not guessed at.
        "" => (number == 0.0 || number >= 1048576.0).then_some(number),
        _ => shift(unit.trim_end_matches('b').trim_end_matches('i'))
            .map(|shift| number * 1024f64.powi(shift as i32 + 1)),
    });
    bytes.map(|bytes| bytes as u64).ok_or("a size needs a unit, as in 512M")
}

fn unit(value: &DeValue) -> Result<Option<String>, String> {
    let name = scalar(value);
    let plain = |c: char| c.is_ascii_alphanumeric() || ":_.-@\\".contains(c);
    if !matches!(value, DeValue::String(_)) || !name.chars().all(plain) || name.starts_with('-') {
        return Err(format!("is `{name}`, but must name a unit, such as \"kiosk.service\""));
    }
    Ok(Some(name).filter(|name| !name.is_empty()))
}

fn patterns(value: &DeValue) -> Result<Vec<Pattern>, String> {
    let pattern = |value: &DeValue| {
        let DeValue::String(text) = value else {
            return Err("must be a list of patterns, such as [\"/srv/*\"]".to_owned());
        };
        let anywhere = if text.starts_with(['/', '*']) { "" } else { "*/" };
        Pattern::new(&format!("{anywhere}{}", text.trim_end_matches('/')))
            .map_err(|error| format!("has the bad pattern `{text}`: {}", error.msg))
    };
    match value {
        DeValue::Array(list) => list.iter().map(|item| pattern(item.get_ref())).collect(),
        single => Ok(vec![pattern(single)?]),
    }
}
