//! Finds the file systems in a raw image, with util-linux's `partx` and `blkid`.

use super::raw::RawImage;
use super::{lvm, run};
use anyhow::{Context, Result, bail, ensure};
use linux::process::systemd::Properties;
use std::ops::Range;
use std::process::Command;

const SECTOR: u64 = 512;

/// A partition, a logical volume, or all of an image that has no partition table.
#[derive(Clone, Debug, Default)]
pub(super) struct Partition {
    /// How messages call it.
    pub name: String,
    pub bytes: Range<u64>,
    /// The type of what is in it, as blkid names it.
    pub kind: String,
    /// Its type in the partition table.
    pub role: String,
    pub number: Option<u32>,
    /// What an fstab may call it, such as `UUID=…` and `/dev/mapper/…`.
    pub sources: Vec<String>,
    /// Why it cannot be mounted, if that is known beforehand.
    pub obstacle: Option<&'static str>,
}

impl Partition {
    pub(super) fn is_named(&self, source: &str) -> bool {
        let source = match source.strip_prefix("/dev/disk/by-").and_then(|it| it.split_once('/')) {
            Some((key, value)) => format!("{key}={value}"),
            None => source.replace('"', ""),
        };
        // A name such as /dev/vda2 or /dev/mmcblk0p2 ends in the partition's number.
        let device = source.strip_prefix("/dev/").filter(|name| !name.contains('/'));
        let number = device.and_then(|name| name.rsplit(char::is_alphabetic).next()?.parse().ok());
        self.sources.iter().any(|known| known.eq_ignore_ascii_case(&source))
            || (number.is_some() && number == self.number)
    }

    /// The first of its names that begins with `prefix`.
    pub(super) fn source(&self, prefix: &str) -> Option<&str> {
        self.sources.iter().map(String::as_str).find(|source| source.starts_with(prefix))
    }
}

pub(super) fn find(image: &RawImage) -> Result<Vec<Partition>> {
    let size = image.file.metadata()?.len();
    let mut whole = Partition { name: "the image".into(), bytes: 0..size, ..Partition::default() };
    let has_table = identify(image, &mut whole)?.text("PTTYPE").is_some();
    ensure!(
        has_table || !whole.kind.is_empty(),
        "it is no raw or qcow2 disk image: it has neither a partition table nor a file system"
    );
    let mut found = Vec::new();
    for mut partition in if whole.kind.is_empty() { table(image)? } else { vec![whole] } {
        ensure!(partition.bytes.end <= size, "it is cut short: it ends within {}", partition.name);
        identify(image, &mut partition)?;
        if partition.kind != "LVM2_member" {
            found.push(partition);
            continue;
        }
        let volumes = lvm::volumes(&image.file, &partition.bytes);
        for volume in volumes.with_context(|| format!("cannot read LVM on {}", partition.name))? {
            let mut partition = logical(volume);
            identify(image, &mut partition)?;
            found.push(partition);
        }
    }
    found.retain(|partition| {
        partition.obstacle.is_some() || !matches!(&*partition.kind, "" | "swap")
    });
    Ok(found)
}

fn table(image: &RawImage) -> Result<Vec<Partition>> {
    let mut partx = Command::new("partx");
    partx.args(["--raw", "--noheadings", "--output", "NR,START,SECTORS,TYPE,UUID,NAME", "-"]);
    let listing = run(partx.arg(image.path())).context("its partition table is damaged")?;
    let parse = |line: &str| {
        let [number, start, sectors, role, uuid, label] = line.split(' ').collect::<Vec<_>>()[..]
        else {
            bail!("partx has printed {line:?}");
        };
        let [start, size] = [start.parse()?, sectors.parse()?].map(|n| SECTOR.saturating_mul(n));
        Ok(Partition {
            name: format!("partition {number}"),
            bytes: start..start.saturating_add(size),
            role: role.into(),
            number: Some(number.parse()?),
            sources: vec![format!("PARTUUID={uuid}"), format!("PARTLABEL={label}")],
            ..Partition::default()
        })
    };
    listing.lines().map(parse).collect()
}

fn logical(lvm::LogicalVolume { group, name, bytes }: lvm::LogicalVolume) -> Partition {
    let mapped = [&group, &name].map(|part| part.replace('-', "--")).join("-");
    Partition {
        name: format!("the logical volume {group}/{name}"),
        obstacle: bytes.is_none().then_some("it is not one contiguous, linear piece"),
        bytes: bytes.unwrap_or_default(),
        sources: vec![format!("/dev/mapper/{mapped}"), format!("/dev/{group}/{name}")],
        ..Partition::default()
    }
}

/// Adds the kind and the names of what is in the partition, and returns all that blkid has found.
fn identify(image: &RawImage, partition: &mut Partition) -> Result<Properties> {
    let Range { start, end } = partition.bytes;
    if start == end {
        return Ok(Properties::default());
    }
    let mut blkid = Command::new("blkid");
    blkid.args(["--probe", "--output", "export"]);
    blkid.args([format!("--offset={start}"), format!("--size={}", end - start)]);
    // It exits with a failure if it recognises nothing, which is no error here.
    let output = blkid.arg(image.path()).output().context("cannot run blkid")?;
    let found = Properties(String::from_utf8_lossy(&output.stdout).into_owned());
    partition.kind = found.text("TYPE").unwrap_or_default().into();
    if partition.kind == "crypto_LUKS" {
        partition.obstacle = Some("it is encrypted");
    }
    let named = |key| Some(format!("{key}={}", found.text(key)?));
    partition.sources.extend(["UUID", "LABEL"].into_iter().filter_map(named));
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_fstab_may_name_a_partition_in_many_ways() {
        let sources = ["PARTUUID=0a-02", "UUID=AB-CD"].map(String::from).into();
        let partition = Partition { number: Some(2), sources, ..Partition::default() };
        for source in
            ["UUID=\"ab-cd\"", "/dev/disk/by-partuuid/0a-02", "/dev/mmcblk0p2", "/dev/sda2"]
        {
            assert!(partition.is_named(source), "{source}");
        }
        for source in ["LABEL=AB-CD", "/dev/sda12", "/dev/vda", "/dev/mapper/data2", "tmpfs"] {
            assert!(!partition.is_named(source), "{source}");
        }
    }
}
