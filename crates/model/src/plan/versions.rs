//! Finds, among the names in one directory, the new version of a file that an update has replaced.
//!
//! A name consists of a *stem*, which an update keeps, and of numbers and hashes, which it changes.
//! `libfoo.so.1.2` and `libfoo.so.1.3` have the same stem, so the plan for the first can move to
//! the second. Names that count things, such as a journal's segments, follow each other only when
//! they roll: each that has gone gets one of those that have come.

use crate::order::Order;
use std::collections::BTreeMap;

/// If names have more different numbers than this in one position, the numbers count things and are
/// not versions.
const MAX_ALTERNATIVES: usize = 4;
const MIN_HEX_HASH_LEN: usize = 7;
/// A word of this length is a hash even if it is not hexadecimal, as in Nix's store.
const MIN_HASH_LEN: usize = 32;
/// Stands for a version or a hash in a stem. No name can hold it.
const MARK: u8 = b'/';

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// The name is in the plan, and needs a successor.
    Planned,
    /// The same, and the name no longer exists.
    Gone,
    /// The name existed during the last recording, and was not used.
    Old,
    /// The name has appeared since the last recording, at this time.
    New(i64),
}

struct Version<'a> {
    name: &'a [u8],
    numbers: Vec<&'a [u8]>,
    standing: Standing,
}

/// Returns None if the name has no number or hash.
pub fn stem(name: &[u8]) -> Option<Vec<u8>> {
    Some(split(name).0).filter(|stem| stem.contains(&MARK))
}

/// Pairs planned names with new ones. All must have the same stem.
pub fn successors<'a>(family: &[(&'a [u8], Standing)]) -> Vec<(&'a [u8], &'a [u8])> {
    let version = |&(name, standing)| Version { name, numbers: split(name).1, standing };
    let versions: Vec<_> = family.iter().map(version).collect();
    let mut pairs = Vec::new();
    pair(versions.iter().collect(), 0, &mut pairs);
    pairs
}

/// Splits a name into its stem and its numbers.
fn split(name: &[u8]) -> (Vec<u8>, Vec<&[u8]>) {
    let (mut stem, mut numbers) = (Vec::new(), Vec::new());
    for word in name.chunk_by(|a, b| a.is_ascii_alphanumeric() && b.is_ascii_alphanumeric()) {
        if is_hash(word) {
            push_mark(&mut stem);
            continue;
        }
        for part in word.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
            if part[0].is_ascii_digit() {
                push_mark(&mut stem);
                numbers.push(part);
            } else {
                stem.extend(part);
            }
        }
    }
    (stem, numbers)
}

fn is_hash(word: &[u8]) -> bool {
    let is_hex = word.iter().all(u8::is_ascii_hexdigit) && word.iter().any(u8::is_ascii_digit);
    word.len() >= MIN_HASH_LEN || (is_hex && word.len() >= MIN_HEX_HASH_LEN && !is_number(word))
}

fn is_number(word: &[u8]) -> bool {
    word.iter().all(u8::is_ascii_digit)
}

/// Numbers that are joined by punctuation become a single mark, so that `1.6` and `1.6.1` give the
/// same stem.
fn push_mark(stem: &mut Vec<u8>) {
    if let [.., MARK, b'.' | b'-' | b'_' | b'+'] = stem[..] {
        stem.pop();
    } else {
        stem.push(MARK);
    }
}

/// Pairs planned names with new ones, beginning with those that share the most leading numbers. All
/// of `versions` share their first `depth` numbers. Returns the planned names that are still
/// unpaired.
fn pair<'a, 'v>(
    versions: Vec<&'v Version<'a>>,
    depth: usize,
    pairs: &mut Vec<(&'a [u8], &'a [u8])>,
) -> Vec<&'v Version<'a>> {
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for version in versions {
        groups.entry(version.numbers.get(depth)).or_default().push(version);
    }
    let is_new = |version: &&Version| matches!(version.standing, Standing::New(_));
    let (mut planned, mut new, mut alternatives) = (Vec::new(), Vec::new(), 0);
    for (number, group) in groups {
        alternatives += usize::from(group.iter().any(|version| version.standing != Standing::Old));
        if group.iter().all(is_new) {
            new.extend(group);
        } else if number.is_some() {
            planned.extend(pair(group, depth + 1, pairs));
        } else {
            // These names have the same numbers, so they can differ only in their hashes.
            let is_planned =
                |v: &&Version| matches!(v.standing, Standing::Planned | Standing::Gone);
            let unpaired = group.iter().copied().filter(is_planned).collect();
            planned.extend(match_up(
                unpaired,
                group.into_iter().filter(is_new).collect(),
                true,
                pairs,
            ));
        }
    }
    match_up(planned, new, alternatives <= MAX_ALTERNATIVES, pairs)
}

/// Gives the `planned` names successors among the `new` ones, and returns those that get none.
fn match_up<'a, 'v>(
    mut planned: Vec<&'v Version<'a>>,
    mut new: Vec<&'v Version<'a>>,
    may_be_versions: bool,
    pairs: &mut Vec<(&'a [u8], &'a [u8])>,
) -> Vec<&'v Version<'a>> {
    let is_gone = |version: &mut &Version| version.standing == Standing::Gone;
    let gone = planned.iter().filter(|version| version.standing == Standing::Gone).count();
    new.order_by_key(|version| version.standing);
    if may_be_versions && gone.min(new.len()) < 2 {
        if let Some(newest) = new.last() {
            pairs.extend(planned.drain(..).map(|old| (old.name, newest.name)));
        }
    } else {
        let mut new = new.split_off(new.len().saturating_sub(gone));
        for names in [&mut planned, &mut new] {
            names.order_by_key(|version| (version.name.len(), version.name));
        }
        let rolled = new.iter().zip(planned.extract_if(.., is_gone));
        pairs.extend(rolled.map(|(new, old)| (old.name, new.name)));
    }
    planned
}

#[cfg(test)]
mod tests;
