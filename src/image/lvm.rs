//! Finds the logical volumes in a physical volume of LVM, without the device mapper.
//!
//! A label in one of the first sectors points to a metadata area. That is a ring buffer, whose header
//! points to the volume group's current description in text.

use super::file::read;
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;

const SECTOR: usize = 512;
const LABEL_SECTORS: u64 = 4;
/// Where the label says at which offset the physical volume's header is.
const HEADER_POINTER: usize = 20;
/// That header has an id and a size, and then two lists of places: data, and metadata.
const ID_LEN: usize = 32;
const PLACES: usize = 40;
/// Where a metadata area's header has the offset and the size of the current text.
const TEXT_POINTER: usize = 40;
const MAX_TEXT_SIZE: u64 = 1 << 20;
const MAX_DEPTH: usize = 8;

#[derive(Debug, PartialEq)]
pub(super) struct LogicalVolume {
    pub group: String,
    pub name: String,
    /// Its place in the image. None unless it is one linear piece of this physical volume.
    pub bytes: Option<Range<u64>>,
}

/// The values in the description, by the names of their sections and their own.
type Description<'a> = BTreeMap<Vec<&'a str>, Vec<&'a str>>;

pub(super) fn volumes(image: &File, physical: &Range<u64>) -> Result<Vec<LogicalVolume>> {
    let read_at = |offset: u64, length: u64| {
        let start = physical.start.saturating_add(offset);
        read(image, &(start..start.saturating_add(length)))
    };
    let head = read_at(0, LABEL_SECTORS * SECTOR as u64)?;
    let label = head.chunks(SECTOR).find(|sector| sector.starts_with(b"LABELONE"));
    let header = label.and_then(|label| label.get(label[HEADER_POINTER].into()..));
    let header = header.context("it has no label")?;
    let mut places = (PLACES..).step_by(16).map_while(|at| place(header, at));
    places.find(|(offset, _)| *offset == 0);
    let (area, area_size) =
        places.next().filter(|(at, _)| *at > 0).context("it has no metadata")?;

    let (offset, size) = place(&read_at(area, SECTOR as u64)?, TEXT_POINTER).unwrap_or_default();
    ensure!(size <= MAX_TEXT_SIZE, "its metadata is too large");
    let before_wrap = size.min(area_size.saturating_sub(offset));
    let mut text = read_at(area.saturating_add(offset), before_wrap)?;
    text.extend(read_at(area.saturating_add(SECTOR as u64), size - before_wrap)?);
    let id = String::from_utf8_lossy(&header[..ID_LEN]);
    Ok(volumes_in(&String::from_utf8_lossy(&text), &id, physical))
}

/// An offset and a size.
fn place(bytes: &[u8], at: usize) -> Option<(u64, u64)> {
    let number = |at| Some(u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
    number(at).zip(number(at + 8))
}

/// `id` is that of the physical volume that lies at `physical`.
fn volumes_in(text: &str, id: &str, physical: &Range<u64>) -> Vec<LogicalVolume> {
    let description = parse(text);
    let value = |path: &[&str], index: usize| description.get(path)?.get(index).copied();
    let number = |path: &[&str], index| value(path, index)?.parse::<u64>().ok();
    let locate = |group, name| {
        let segment = |key| [group, "logical_volumes", name, "segment1", key];
        let holder = |key| Some([group, "physical_volumes", value(&segment("stripes"), 0)?, key]);
        let is_linear = number(&[group, "logical_volumes", name, "segment_count"], 0)? == 1
            && number(&segment("stripe_count"), 0)? == 1
            && value(&holder("id")?, 0)?.replace('-', "") == id;
        let extent = number(&[group, "extent_size"], 0)?.checked_mul(SECTOR as u64)?;
        let data = number(&holder("pe_start")?, 0)?.checked_mul(SECTOR as u64)?;
        let start = number(&segment("stripes"), 1)?.checked_mul(extent)?.checked_add(data)?;
        let start = start.checked_add(physical.start)?;
        let end = number(&segment("extent_count"), 0)?.checked_mul(extent)?.checked_add(start)?;
        (is_linear && end <= physical.end).then_some(start..end)
    };
    let volumes = description.keys().filter_map(|path| match path[..] {
        [group, "logical_volumes", name, "id"] => Some(LogicalVolume {
            group: group.into(),
            name: name.into(),
            bytes: locate(group, name),
        }),
        _ => None,
    });
    volumes.collect()
}

/// LVM writes one section's start or end, one setting, or some items of a list in each line.
fn parse(text: &str) -> Description<'_> {
    let (mut description, mut sections, mut last) = (Description::new(), Vec::new(), Vec::new());
    for line in text.lines().map(str::trim).filter(|line| !line.starts_with('#')) {
        let mut values = line;
        if let Some((key, rest)) = line.split_once(" = ") {
            (last, values) = ([&sections[..], &[key]].concat(), rest);
        } else if let Some(name) = line.strip_suffix(" {").filter(|_| sections.len() < MAX_DEPTH) {
            sections.push(name);
            continue;
        } else if line == "}" {
            sections.pop();
            continue;
        }
        let items = values.split(['[', ']', ',', '"', ' ', '\t']).filter(|item| !item.is_empty());
        description.entry(last.clone()).or_default().extend(items);
    }
    description
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(segment_count: u32, first_extent: u64) -> String {
        format!(
            "my-vg {{\nextent_size = 8192\nphysical_volumes {{\n\npv0 {{\nid = \"ab-cd\"\n\
             pe_start = 2048\n}}\n}}\nlogical_volumes {{\n\nroot {{\nid = \"x\"\n\
             status = [\"READ\", \"WRITE\"]\nsegment_count = {segment_count}\n\nsegment1 {{\n\
             extent_count = 3\ntype = \"striped\"\nstripe_count = 1\n\nstripes = [\n\
             \"pv0\", {first_extent}\n]\n}}\n}}\n}}\n}}\n# Generated by LVM2 {{\n"
        )
    }

    #[test]
    fn only_one_linear_piece_within_this_physical_volume_has_a_place() {
        const MIB: u64 = 1 << 20;
        let place = |text: &str, id| {
            let [volume] = &volumes_in(text, id, &(MIB..100 * MIB))[..] else { panic!("{text}") };
            assert_eq!([&volume.group, &volume.name], ["my-vg", "root"]);
            volume.bytes.clone()
        };
        assert_eq!(place(&group(1, 2), "abcd"), Some(10 * MIB..22 * MIB));
        assert_eq!(place(&group(1, 2), "other"), None);
        for text in [group(2, 2), group(1, 24), group(1, u64::MAX)] {
            assert_eq!(place(&text, "abcd"), None);
        }
    }

    #[test]
    fn damaged_metadata_never_leads_outside_the_physical_volume() {
        let mut placed = 0;
        for seed in 0..2000 {
            let (mut random, mut text) = (kit::random(seed), group(1, 2).into_bytes());
            let at = random(text.len());
            text[at] = b"9{}\n= "[random(6)];
            let volumes = volumes_in(str::from_utf8(&text).unwrap(), "abcd", &(512..30 << 20));
            for bytes in volumes.into_iter().filter_map(|volume| volume.bytes) {
                assert!(bytes.start >= 512 && bytes.end <= 30 << 20, "seed {seed}");
                placed += 1;
            }
        }
        assert!((100..1900).contains(&placed), "{placed}");
    }
}
