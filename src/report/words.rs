//! Figures and reasons as people read them.

use model::plan::Skip;
use model::units::{Bytes, Millis};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

pub(crate) fn size(Bytes(bytes): Bytes) -> String {
    match bytes {
        0 => "0".to_owned(),
        1..MIB => format!("{} KiB", bytes.div_ceil(KIB)),
        MIB..GIB => format!("{:.1} MiB", bytes as f64 / MIB as f64),
        GIB.. => format!("{:.1} GiB", bytes as f64 / GIB as f64),
    }
}

pub(crate) fn count(number: usize, noun: &str) -> String {
    if number == 1 { format!("1 {noun}") } else { format!("{number} {}", with_s(noun)) }
}

/// A noun's plural, or a verb after "it".
pub(crate) fn with_s(word: &str) -> String {
    format!("{word}{}", if word.ends_with("ch") { "es" } else { "s" })
}

pub(crate) fn skip_reason(skip: Skip) -> &'static str {
    match skip {
        Skip::Gone => "gone",
        Skip::Symlink => "symlink",
        Skip::NotRegular => "not a regular file",
        Skip::Shorter => "shorter",
        Skip::Unreadable => "unreadable",
    }
}

pub(crate) fn duration(Millis(ms): Millis) -> String {
    if ms < 1000 { format!("{ms} ms") } else { format!("{:.1} s", f64::from(ms) / 1e3) }
}

/// Rounds to the nearest per cent.
pub(crate) fn percent(part: u32, whole: u32) -> String {
    format!("{}%", (u64::from(part) * 100 + u64::from(whole) / 2) / u64::from(whole.max(1)))
}
