//! What sysfs says of a block device and of the disk under it.

use super::kernel::{Kernel, reread};
use super::status::DeviceNumber;
use crate::plan::cost::Class;
use crate::units::{Bytes, DiskAddr, Millis, Pages};
use rustix::fs::{FileType, OFlags, fstat, major, minor};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

const SECTOR: Bytes = Bytes(512);
const MAX_STACK_DEPTH: usize = 8;
/// What one request for readahead is sure to cover on a device that we know nothing of.
pub(crate) const DEFAULT_REQUEST: Pages = Pages(32);
/// Larger requests save nothing, and keep a demand read waiting longer.
const MAX_REQUEST: Pages = Pages(128);

/// The device that a file system is on: a disk, a partition, or a mapping over others.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Device {
    number: DeviceNumber,
    /// Its name under `/dev`.
    pub node: String,
    /// Its request queue's directory under `/sys`.
    pub queue: String,
    pub size: Bytes,
    /// Where it starts on its disk.
    pub start: DiskAddr,
    /// The kernel reads no more than this for one `WILLNEED`.
    pub max_request: Pages,
    pub encrypted: bool,
    pub disk: Disk,
}

/// The bottom of a device's stack. Devices on one disk share a sweep.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Disk {
    pub name: String,
    /// Stays the same when its name and number change.
    pub identity: String,
    pub rotational: bool,
    pub removable: bool,
    dir: String,
}

/// A disk's running totals.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Counters {
    pub requests: u64,
    pub bytes: Bytes,
    pub in_flight: u64,
    pub busy: Millis,
}

impl Device {
    pub(crate) fn by_number(kernel: &Kernel, number: DeviceNumber) -> Option<Self> {
        let sys = &kernel.sys;
        let dir = format!("dev/block/{}:{}", number.0, number.1);
        let queue = format!("{}/queue", whole_disk(kernel, &dir));
        let limit_kb = |name| sys.number(&format!("{queue}/{name}")).unwrap_or(0);
        let request_kb = limit_kb("max_sectors_kb").max(limit_kb("read_ahead_kb"));
        let (mut layer, mut start, mut encrypted) = (dir.clone(), DiskAddr(0), false);
        for _ in 0..MAX_STACK_DEPTH {
            start = start + SECTOR * sys.number(&format!("{layer}/start")).unwrap_or(0);
            layer = whole_disk(kernel, &layer);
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
            size: SECTOR * sys.number(&format!("{dir}/size"))?,
            max_request: Bytes::kib(request_kb).pages_floor().clamp(Pages::ONE, MAX_REQUEST),
            disk: Disk::at(kernel, layer)?,
            queue,
            start,
            encrypted,
        })
    }

    /// For btrfs, whose mounts have an anonymous device number, and name the real device as their source.
    pub(crate) fn by_node(kernel: &Kernel, source: &str) -> Option<Self> {
        let node = kernel.dev.open(source.strip_prefix("/dev/")?, OFlags::PATH).ok()?;
        Self::by_number(kernel, block_number(&node)?)
    }

    /// Opens the device for reading only. `flags` may add `O_DIRECT`.
    pub(crate) fn open(&self, kernel: &Kernel, flags: OFlags) -> io::Result<File> {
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
    pub(crate) fn assumed_class(&self) -> Class {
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

    pub(crate) fn meter(&self, kernel: &Kernel) -> Option<Meter> {
        kernel.sys.open(&format!("{}/stat", self.dir), OFlags::RDONLY).ok().map(Meter)
    }
}

/// A disk's `stat` file, kept open.
pub(crate) struct Meter(File);

impl Meter {
    pub(crate) fn read(&self) -> Option<Counters> {
        let fields: Vec<u64> = reread(&self.0)?.split_whitespace().flat_map(str::parse).collect();
        let [requests, _, sectors, _, _, _, _, _, in_flight, busy_ms, ..] = fields[..] else {
            return None;
        };
        let busy = Duration::from_millis(busy_ms).into();
        Some(Counters { requests, bytes: SECTOR * sectors, in_flight, busy })
    }
}

fn whole_disk(kernel: &Kernel, dir: &str) -> String {
    let is_partition = kernel.sys.number(&format!("{dir}/partition")).is_some();
    if is_partition { format!("{dir}/..") } else { dir.to_owned() }
}

fn node_name(kernel: &Kernel, dir: &str) -> Option<String> {
    let event = kernel.sys.text(&format!("{dir}/uevent"))?;
    event.lines().find_map(|line| line.strip_prefix("DEVNAME=")).map(str::to_owned)
}

fn block_number(node: &impl AsFd) -> Option<DeviceNumber> {
    let status = fstat(node).ok()?;
    let is_block = FileType::from_raw_mode(status.st_mode) == FileType::BlockDevice;
    is_block.then(|| (major(status.st_rdev), minor(status.st_rdev)))
}
