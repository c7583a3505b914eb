//! What sysfs says of a block device and of a physical disk. `stack` finds which lies on which.

use crate::files::status::{DeviceNumber, FileKey};
use crate::kernel::{Kernel, reread};
use crate::mounts::encryption::Secrecy;
use model::order::Order;
use model::plan::cost::Class;
use model::plan::path::FilePath;
use model::units::{Bytes, DiskAddr, Millis, Pages};
use rustix::fs::{FileType, OFlags, fstat, major, minor};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

pub(crate) const SECTOR: Bytes = Bytes(512);
/// The number of pages that one `WILLNEED` is sure to read, even on a device that we know nothing
/// about.
pub const DEFAULT_REQUEST: Pages = Pages(32);

/// The device that a file system is on: a disk, a partition, or a mapping over others.
#[derive(Clone, Debug, PartialEq)]
pub struct Device {
    pub number: DeviceNumber,
    /// Its name under `/dev`.
    pub node: String,
    pub size: Bytes,
    /// The offset at which the device starts on its disks.
    pub start: DiskAddr,
    /// The kernel reads no more than this for one `WILLNEED`.
    pub max_request: Pages,
    /// What the kernel reads around a page that a fault misses.
    pub readaround: Pages,
    pub secrecy: Secrecy,
    pub disks: Disks,
    /// The image file behind the device, if it is a loop device or lies on one.
    pub backing: Option<Box<BackingFile>>,
}

/// The file behind a loop device.
#[derive(Clone, Debug, PartialEq)]
pub struct BackingFile {
    /// The path as this process sees it, which may lie outside the root that we work on.
    pub path: FilePath,
    pub key: FileKey,
    /// The loop device reads it through the page cache.
    pub is_cached: bool,
    pub device: Device,
}

/// The physical disks under a device, sorted by name. There is at least one. They are measured
/// together, and all devices on the same disks share one sweep.
#[derive(Clone, Debug, PartialEq)]
pub struct Disks(Vec<Disk>);

#[derive(Clone, Debug, PartialEq)]
pub struct Disk {
    pub name: String,
    /// A description of the disk that stays the same when its name and number change.
    identity: String,
    pub rotational: bool,
    removable: bool,
    dir: String,
}

/// A disk's running totals.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Counters {
    pub requests: u64,
    pub bytes: Bytes,
    pub in_flight: u64,
    pub busy: Millis,
}

/// The `stat` files of some disks, kept open.
pub struct Meter(Vec<File>);

impl Device {
    /// Opens the device for reading only. `flags` may add `O_DIRECT`.
    pub fn open(&self, kernel: &Kernel, flags: OFlags) -> io::Result<File> {
        if block_number(&kernel.dev.open(&self.node, OFlags::PATH)?) != Some(self.number) {
            return Err(io::Error::other(format!("/dev/{} is another device", self.node)));
        }
        kernel.dev.open(&self.node, flags | OFlags::RDONLY | OFlags::NOATIME)
    }

    /// Counts the reads of this very device, and not those of the disks below it.
    pub fn meter(&self, kernel: &Kernel) -> Option<Meter> {
        let path = format!("class/block/{}/stat", self.node);
        Some(Meter(vec![kernel.sys.open(&path, OFlags::RDONLY).ok()?]))
    }

    /// The first device at or below this one that is not a loop device. Test reads go there, since
    /// a loop device would answer from the page cache.
    pub fn below_loops(&self) -> &Self {
        self.backing.as_ref().map_or(self, |file| file.device.below_loops())
    }
}

impl Disks {
    pub fn new(mut disks: Vec<Disk>) -> Option<Self> {
        disks.order_by(|a, b| a.name.cmp(&b.name));
        disks.dedup_by(|a, b| a.name == b.name);
        (!disks.is_empty()).then_some(Self(disks))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Disk> {
        self.0.iter()
    }

    pub fn name(&self) -> String {
        self.iter().map(|disk| &*disk.name).collect::<Vec<_>>().join("+")
    }

    /// A description of the disks that stays the same when their names and numbers change.
    pub fn identity(&self) -> String {
        let mut parts: Vec<_> = self.iter().map(|disk| &*disk.identity).collect();
        parts.sort_unstable();
        parts.join(" + ")
    }

    pub(crate) fn is_removable(&self) -> bool {
        self.iter().all(|disk| disk.removable)
    }

    /// Guesses the class from sysfs. The guess is used until the disks have been measured.
    pub fn assumed_class(&self) -> Class {
        if self.iter().any(Disk::is_virtual) {
            Class::Network
        } else if self.iter().any(|disk| disk.rotational) {
            Class::Hdd
        } else {
            Class::Flash
        }
    }

    pub fn meter(&self, kernel: &Kernel) -> Option<Meter> {
        let each = self.iter().map(|disk| disk.meter(kernel)).collect::<Option<Vec<_>>>()?;
        Some(Meter(each.into_iter().flat_map(|Meter(stats)| stats).collect()))
    }

    /// Makes a meter that shows whether any read is under way. A read can spend a long time above
    /// the disks, as in decryption, so the device mapper's devices among `devices` are counted too.
    pub fn meter_with(&self, kernel: &Kernel, devices: &[&Device]) -> Option<Meter> {
        let Meter(mut stats) = self.meter(kernel)?;
        for device in devices.iter().filter(|device| device.node.starts_with("dm-")) {
            stats.extend(device.meter(kernel).into_iter().flat_map(|Meter(own)| own));
        }
        Some(Meter(stats))
    }
}

impl Disk {
    /// `dir` is its directory under `/sys`.
    pub fn at(kernel: &Kernel, dir: String) -> Option<Self> {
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

    pub fn meter(&self, kernel: &Kernel) -> Option<Meter> {
        let mut dirs = self.nvme_paths(kernel);
        if dirs.is_empty() {
            dirs.push(self.dir.clone());
        }
        let open = |dir| kernel.sys.open(&format!("{dir}/stat"), OFlags::RDONLY).ok();
        dirs.into_iter().map(open).collect::<Option<_>>().map(Meter)
    }

    /// A virtual disk claims to be rotational, whatever is really behind it.
    fn is_virtual(&self) -> bool {
        ["vd", "xvd", "nbd", "rbd"].iter().any(|kind| self.name.starts_with(kind))
            || self.identity.contains("Elastic Block Store")
    }

    /// With NVMe's own multipathing, `nvme0n1` hands each request to a hidden disk such as
    /// `nvme0c2n1`. Linux 6.1 counts it only there, and later kernels in both places.
    fn nvme_paths(&self, kernel: &Kernel) -> Vec<String> {
        let numbers = self.name.strip_prefix("nvme").and_then(|rest| rest.split_once('n'));
        let Some((subsystem, namespace)) = numbers else { return Vec::new() };
        let (prefix, suffix) = (format!("nvme{subsystem}c"), format!("n{namespace}"));
        let all = kernel.sys.names("block").into_iter();
        let paths = all.filter(|name| name.starts_with(&prefix) && name.ends_with(&suffix));
        paths.map(|name| format!("block/{name}")).collect()
    }
}

impl Meter {
    /// The sum over its disks.
    pub fn read(&self) -> Option<Counters> {
        let mut total = Counters::default();
        for stat in &self.0 {
            let fields: Vec<u64> = reread(stat)?.split_whitespace().flat_map(str::parse).collect();
            let [requests, _, sectors, _, _, _, _, _, in_flight, busy_ms, ..] = fields[..] else {
                return None;
            };
            total.requests += requests;
            total.bytes += SECTOR * sectors;
            total.in_flight += in_flight;
            total.busy += Duration::from_millis(busy_ms).into();
        }
        Some(total)
    }
}

pub(crate) fn node_name(kernel: &Kernel, dir: &str) -> Option<String> {
    let event = kernel.sys.text(&format!("{dir}/uevent"))?;
    event.lines().find_map(|line| line.strip_prefix("DEVNAME=")).map(str::to_owned)
}

pub(crate) fn block_number(node: &impl AsFd) -> Option<DeviceNumber> {
    let status = fstat(node).ok()?;
    let is_block = FileType::from_raw_mode(status.st_mode) == FileType::BlockDevice;
    is_block.then(|| (major(status.st_rdev), minor(status.st_rdev)))
}
