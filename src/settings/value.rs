//! One setting's value, however it is spelt.

use super::Budget;
use glob::Pattern;
use std::time::Duration;
use toml::de::DeValue;

const LONGEST_SECONDS: f64 = 86_400.0;

pub(super) fn normal(word: &str) -> String {
    word.trim().to_lowercase().replace(['-', ' '], "_")
}

pub(super) fn hint<'a>(typed: &str, known: impl Iterator<Item = &'a &'a str>) -> String {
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

pub(super) fn choice<T: Copy>(value: &DeValue, options: &[(&str, T)]) -> Result<T, String> {
    let (typed, names) = (scalar(value), options.iter().map(|(name, _)| name));
    let chosen = options.iter().find(|(name, _)| *name == normal(&typed));
    chosen.map(|(_, value)| *value).ok_or_else(|| {
        let list = names.clone().map(|name| format!("\"{name}\"")).collect::<Vec<_>>().join(", ");
        format!("is `{typed}`, but must be one of {list}{}", hint(&normal(&typed), names))
    })
}

pub(super) fn flag(value: &DeValue) -> Result<bool, String> {
    let typed = scalar(value);
    super::cmdline::switch(&typed).ok_or(format!("is `{typed}`, but must be true or false"))
}

pub(super) fn seconds(value: &DeValue) -> Result<Duration, String> {
    let typed = scalar(value);
    let number = typed.trim_end_matches('s').trim_end().parse().ok();
    let number = number.filter(|number| (0.0..=LONGEST_SECONDS).contains(number));
    number
        .map(Duration::from_secs_f64)
        .ok_or(format!("is `{typed}`, but must be a number of seconds up to {LONGEST_SECONDS}"))
}

pub(super) fn budget(value: &DeValue) -> Result<Budget, String> {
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

pub(super) fn unit(value: &DeValue) -> Result<Option<String>, String> {
    let name = scalar(value);
    let plain = |c: char| c.is_ascii_alphanumeric() || ":_.-@\\".contains(c);
    if !matches!(value, DeValue::String(_)) || !name.chars().all(plain) || name.starts_with('-') {
        return Err(format!("is `{name}`, but must name a unit, such as \"kiosk.service\""));
    }
    Ok(Some(name).filter(|name| !name.is_empty()))
}

pub(super) fn patterns(value: &DeValue) -> Result<Vec<Pattern>, String> {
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
