//! Parsers for the values of settings.
//!
//! An error is the rest of a sentence that begins with the setting's name.

use super::Budget;
use super::cmdline::parse_bool;
use super::pattern::parse_pattern;
use bytesize::ByteSize;
use glob::Pattern;
use model::plan::cost::{Class, Wait};
use model::plan::path::FilePath;
use model::units::{Bytes, whole};
use std::time::Duration;
use toml::de::DeValue;

const MAX_SECONDS: f64 = 86_400.0;
/// A smaller number without a unit is more likely megabytes than bytes, so it is refused.
const MIN_SIZE_WITHOUT_UNIT: Bytes = Bytes::mib(1);
/// How like a known word a misspelt one must be for a suggestion, from 0 to 1.
const MIN_SIMILARITY: f64 = 0.75;

/// Keys and choices may have any letter case, and `-` or a space in place of `_`.
pub(super) fn normalize(word: &str) -> String {
    word.trim().to_lowercase().replace(['-', ' '], "_")
}

/// The end of a message that suggests the most similar `known` word. Empty if none is similar.
pub(super) fn suggestion<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> String {
    let best = known
        .map(|name| (strsim::jaro_winkler(word, name), name))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match best {
        Some((similarity, name)) if similarity > MIN_SIMILARITY => {
            format!("; did you mean `{name}`?")
        }
        _ => String::new(),
    }
}

/// Any plain value as text, so that `"60"` and `60` mean the same.
fn to_text(value: &DeValue) -> String {
    match value {
        DeValue::String(text) => text.trim().to_owned(),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(flag) => flag.to_string(),
        other => format!("a {}", other.type_str()),
    }
}

fn choice<T: Copy>(value: &DeValue, choices: &[(&str, T)]) -> Result<T, String> {
    let text = to_text(value);
    let word = normalize(&text);
    if let Some((_, chosen)) = choices.iter().find(|(name, _)| *name == word) {
        return Ok(*chosen);
    }
    let names = choices.iter().map(|(name, _)| *name);
    let quoted: Vec<_> = names.clone().map(|name| format!("\"{name}\"")).collect();
    Err(format!(
        "is `{text}`, but must be one of {}{}",
        quoted.join(", "),
        suggestion(&word, names)
    ))
}

pub(super) fn uses_io_uring(engine: &DeValue) -> Result<bool, String> {
    choice(engine, &[("auto", true), ("io_uring", true), ("fadvise", false)])
}

pub(super) fn device_class(value: &DeValue) -> Result<Option<Class>, String> {
    let named = |class: Class| (class.name(), Some(class));
    choice(value, &[("auto", None), named(Class::Hdd), named(Class::Flash), named(Class::Network)])
}

pub(super) fn wait(value: &DeValue) -> Result<Wait, String> {
    choice(value, &[("auto", Wait::Auto), ("always", Wait::Always), ("never", Wait::Never)])
}

pub(super) fn flag(value: &DeValue) -> Result<bool, String> {
    let text = to_text(value);
    parse_bool(&text).ok_or_else(|| format!("is `{text}`, but must be true or false"))
}

pub(super) fn seconds(value: &DeValue) -> Result<Duration, String> {
    let text = to_text(value);
    match text.trim_end_matches('s').trim_end().parse() {
        Ok(seconds @ 0.0..=MAX_SECONDS) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err(format!("is `{text}`, but must be a number of seconds up to {MAX_SECONDS}")),
    }
}

pub(super) fn budget(value: &DeValue) -> Result<Budget, String> {
    let text = to_text(value);
    if let Some(number) = text.strip_suffix('%')
        && let Ok(percent @ 0.0..=100.0) = number.trim().parse::<f64>()
    {
        return Ok(Budget::Percent(whole(percent.ceil())));
    }
    parse_size(&text).map(Budget::Bytes).map_err(|_| {
        format!("is `{text}`, but must be a size such as \"512M\" or a share such as \"50%\"")
    })
}

/// Bytes, from text such as `512M` or `1.5 GiB`. Every unit is binary, as in systemd.
pub fn parse_size(text: &str) -> Result<Bytes, &'static str> {
    const NEEDS_UNIT: &str = "a size needs a unit, as in 512M";
    let text = text.trim_end().to_lowercase();
    // `bytesize` takes `M` and `MB` to be decimal, so it is given the unit in full.
    let in_full = match text.parse::<f64>() {
        Ok(bare) if bare == 0.0 || bare >= MIN_SIZE_WITHOUT_UNIT.as_f64() => format!("{text}B"),
        Ok(_) => return Err(NEEDS_UNIT),
        Err(_) => format!("{}iB", text.trim_end_matches('b').trim_end_matches('i')),
    };
    in_full.parse().map(|ByteSize(bytes)| Bytes(bytes)).map_err(|_| NEEDS_UNIT)
}

/// The name of a systemd unit. An empty string means none.
pub(super) fn unit_name(value: &DeValue) -> Result<Option<String>, String> {
    let name = to_text(value);
    let is_valid_char = |c: char| c.is_ascii_alphanumeric() || ":_.-@\\".contains(c);
    // `systemctl` would take a leading `-` for an option.
    if !value.is_str() || !name.chars().all(is_valid_char) || name.starts_with('-') {
        return Err(format!("is `{name}`, but must name a unit, such as \"kiosk.service\""));
    }
    Ok(if name.is_empty() { None } else { Some(name) })
}

/// A file for node_exporter. An empty string means none. The ending is required because the exporter
/// reads no other, and so that a slip cannot have each boot replace some other file.
pub(super) fn metrics_file(value: &DeValue) -> Result<Option<FilePath>, String> {
    let text = to_text(value);
    let path = FilePath::root()
        .join(text.as_bytes())
        .filter(|_| text.starts_with('/') && text.ends_with(".prom"));
    if path.is_none() && !text.is_empty() {
        return Err(format!("is `{text}`, but must be an absolute path that ends in .prom"));
    }
    Ok(path)
}

/// A list of absolute paths, or a single one.
pub(super) fn paths(value: &DeValue) -> Result<Vec<FilePath>, String> {
    let texts = match value {
        DeValue::Array(items) => items.iter().map(|item| to_text(item.get_ref())).collect(),
        single => vec![to_text(single)],
    };
    let path = |text: &str| {
        let is_plain = text.starts_with('/') && !text.contains(['*', ',']);
        let path = FilePath::root().join(text.as_bytes()).filter(|_| is_plain);
        path.ok_or_else(|| format!("has `{text}`, but each must be one absolute path"))
    };
    texts.iter().filter(|text| !text.is_empty()).map(|text| path(text)).collect()
}

/// A list of glob patterns, or a single one. The good ones hold even if another is bad, so that
/// one mistake does not let everything be recorded.
pub(super) fn patterns(good: &mut Vec<Pattern>, value: &DeValue) -> Result<(), String> {
    let items = match value {
        DeValue::Array(list) => list.iter().map(|item| item.get_ref()).collect(),
        single => vec![single],
    };
    let mut result = Ok(());
    for item in items {
        let text = item.as_str().ok_or("must be a list of patterns, such as [\"/srv/*\"]".into());
        result = result.and(text.and_then(parse_pattern).map(|pattern| good.push(pattern)));
    }
    result
}
