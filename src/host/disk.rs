//! What sysfs says of a block device and of the disk under it.

use super::kernel::{Kernel, reread};
use crate::plan::cost::Class;
use crate::plan::pages::PAGE_BYTES;
use rustix::fs::{FileType, OFlags, fstat, major, minor};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;

const SECTOR_BYTES: u64 = 512;
const DEEPEST_STACK: usize = 8;
/// What one request for readahead is sure to cover on a device that we know nothing of.
pub const DEFAULT_REQUEST_PAGES: u64 = 32;
/// Larger requests save nothing, and keep a demand read waiting longer.
const MAX_REQUEST_PAGES: u64 = 128;

/// The device that a file system is on: a disk, a partition, or a mapping over others.
#[derive(Clone, Debug, PartialEq)]
pub struct Device {
    number: (u32, u32),
    /// Its name under `/dev`.
    pub node: String,
    /// Its request queue's directory under `/sys`.
    pub queue: String,
    pub bytes: u64,
    /// Where it starts on its disk.
    pub origin: u64,
    pub request_pages: u64,
    pub encrypted: bool,
    pub disk: Disk,
}

/// The bottom of a device's stack. Devices on one disk share a sweep.
#[derive(Clone, Debug, PartialEq)]
pub struct Disk {
    pub name: String,
    pub identity: String,
    pub rotational: bool,
    pub removable: bool,
    dir: String,
}

/// A disk's running totals.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Counters {
    pub requests: u64,
    pub bytes: u64,
    pub in_flight: u64,
    pub busy_ms: u64,
}

impl Device {
    pub fn by_number(kernel: &Kernel, number: (u32, u32)) -> Option<Self> {
        let sys = &kernel.sys;
        let dir = format!("dev/block/{}:{}", number.0, number.1);
        let queue = format!("{}/queue", whole(kernel, &dir));
        let limit_kb = |name| sys.number(&format!("{queue}/{name}")).unwrap_or(0);
        let request_kb = limit_kb("max_sectors_kb").max(limit_kb("read_ahead_kb"));
        let (mut layer, mut origin, mut encrypted) = (dir.clone(), 0, false);
        for _ in 0..DEEPEST_STACK {
            origin += sys.number(&format!("{layer}/start")).unwrap_or(0) * SECTOR_BYTES;
            layer = whole(kernel, &layer);
            let mapping = sys.text(&format!("{layer}/dm/uuid")).unwrap_or_default();
            encrypted |= mapping
                .strip_prefix("CRYPT-")
                .is_some_and(|kind| !kind.starts_with("VERITY") && !kind.starts_with("INTEGRITY"));
            match sys.names(&format!("{layer}/slaves")).first() {
                Some(lower) => layer = format!("class/block/{lower}"),
                None => break,
            }
        }
        Some(Self {
            number,
            node: node_name(kernel, &dir)?,
            bytes: sys.number(&format!("{dir}/size"))? * SECTOR_BYTES,
            request_pages: (request_kb * 1024 / PAGE_BYTES).clamp(1, MAX_REQUEST_PAGES),
            disk: Disk::at(kernel, layer)?,
            queue,
            origin,
            encrypted,
        })
    }

    /// For btrfs, whose mounts carry a made-up number and name their device.
    pub fn by_node(kernel: &Kernel, source: &str) -> Option<Self> {
        let node = kernel.dev.open(source.strip_prefix("/dev/")?, OFlags::PATH).ok()?;
        Self::by_number(kernel, block_number(&node)?)
    }

    /// Opens the device for reading only. `flags` may add `O_DIRECT`.
    pub fn open(&self, kernel: &Kernel, flags: OFlags) -> io::Result<File> {
        if block_number(&kernel.dev.open(&self.node, OFlags::PATH)?) != Some(self.number) {
            return Err(io::Error::other(format!("/dev/{} is another device", self.node)));
        }
        kernel.dev.open(&self.node, flags | OFlags::RDONLY | OFlags::NOATIME)
    }
}

impl Disk {
    fn at(kernel: &Kernel, dir: String) -> Option<Self> {
        let text = |name| kernel.sys.text(&format!("{dir}/{name}")).unwrap_or_default();
        let name = node_name(kernel, &dir)?;
        let driver: String = name.chars().take(2).collect();
        let (model, sectors, rotational) =
            (text("device/model"), text("size"), text("queue/rotational"));
        Some(Self {
            identity: format!("{driver} {model} {sectors} {rotational}"),
            rotational: rotational == "1",
            removable: text("removable") == "1",
            name,
            dir,
        })
    }

    /// A guess that serves until the disk has been measured.
    pub fn assumed_class(&self) -> Class {
        // Virtual disks claim to spin whatever is behind them.
        let is_virtual = ["vd", "xvd", "nbd", "rbd"].iter().any(|kind| self.name.starts_with(kind));
        if is_virtual || self.identity.contains("Elastic Block Store") {
            Class::Network
        } else if self.rotational {
            Class::Hdd
        } else {
            Class::Flash
        }
    }

    pub fn meter(&self, kernel: &Kernel) -> Option<Meter> {
        kernel.sys.open(&format!("{}/stat", self.dir), OFlags::RDONLY).ok().map(Meter)
    }
}

/// A disk's `stat` file, kept open.
pub struct Meter(File);

impl Meter {
    pub fn read(&self) -> Option<Counters> {
        let fields: Vec<u64> = reread(&self.0)?.split_whitespace().flat_map(str::parse).collect();
        let [requests, _, sectors, _, _, _, _, _, in_flight, busy_ms, ..] = fields[..] else {
            return None;
        };
        Some(Counters { requests, bytes: sectors * SECTOR_BYTES, in_flight, busy_ms })
    }
}

fn whole(kernel: &Kernel, dir: &str) -> String {
    let is_partition = kernel.sys.number(&format!("{dir}/partition")).is_some();
    if is_partition { format!("{dir}/..") } else { dir.to_owned() }
}

fn node_name(kernel: &Kernel, dir: &str) -> Option<String> {
    let event = kernel.sys.text(&format!("{dir}/uevent"))?;
    event.lines().find_map(|line| line.strip_prefix("DEVNAME=")).map(str::to_owned)
}

fn block_number(node: &impl AsFd) -> Option<(u32, u32)> {
    let status = fstat(node).ok()?;
    let is_block = FileType::from_raw_mode(status.st_mode) == FileType::BlockDevice;
    is_block.then(|| (major(status.st_rdev), minor(status.st_rdev)))
}
