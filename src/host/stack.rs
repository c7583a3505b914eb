//! Follows a mount down to its physical disks: through overlays, loop devices, the device mapper,
//! md and btrfs's own pools.
//!
//! It reads only sysfs and the mount table, and looks no path up, so it cannot wait for a disk.

use super::disk::{BackingFile, Device, Disk, Disks, SECTOR, block_number, node_name};
use super::filesystem;
use super::kernel::Kernel;
use super::mountinfo::Mount;
use super::status::DeviceNumber;
use crate::plan::path::FilePath;
use crate::sys::loop_device;
use crate::units::{Bytes, DiskAddr, Pages};
use rustix::fs::OFlags;

const MAX_DEPTH: usize = 12;
/// Larger requests save nothing, and keep a demand read waiting longer.
const MAX_REQUEST: Pages = Pages(128);
/// Where an image lies on its disk is not known. So that each is read in one go, it gets a range
/// of addresses of this size to itself, behind those of any disk.
const IMAGE_STRIDE: Bytes = Bytes::mib(1 << 24);
const FIRST_IMAGE_SLOT: u64 = 1 << 10;
/// These list their devices under `/sys/fs`, also those that no mount of ours shows.
const LISTED_IN_SYSFS: [&str; 4] = ["erofs", "ext4", "f2fs", "xfs"];

pub(super) struct Stack<'a> {
    pub kernel: &'a Kernel,
    /// All of this process's, in the table's order.
    pub mounts: &'a [Mount],
}

/// What a mount's files are read from.
pub(super) struct Footing {
    /// For an overlay, that of its lowest layer, with the disks of all layers.
    pub device: Device,
    /// The type of the file system on it.
    pub kind: String,
}

/// What has been found on the way down from one device.
#[derive(Default)]
struct Descent {
    disks: Vec<Disk>,
    start: DiskAddr,
    encrypted: bool,
    backing: Option<Box<BackingFile>>,
}

impl Stack<'_> {
    /// None if it is on no disk.
    pub(super) fn footing(&self, mount: &Mount) -> Option<Footing> {
        self.footing_within(mount, MAX_DEPTH)
    }

    pub(super) fn device(&self, number: DeviceNumber) -> Option<Device> {
        self.device_within(number, MAX_DEPTH)
    }

    /// Every path that leads to a layer of this overlay, through any mount.
    pub(super) fn paths_to_layers(&self, overlay: &Mount) -> Vec<FilePath> {
        let mut paths = Vec::new();
        for (dir, holder) in self.layers(overlay) {
            let through = |other: &Mount| {
                let within = holder.top.as_ref()?.join(dir.below(holder.point.as_bytes())?)?;
                other.point.join(within.below(other.top.as_ref()?.as_bytes())?)
            };
            paths.extend(
                self.mounts.iter().filter(|m| m.device == holder.device).filter_map(through),
            );
        }
        paths
    }

    /// The directories that an overlay is made of, where they can still be found. Top first.
    fn layers(&self, overlay: &Mount) -> Vec<(FilePath, &Mount)> {
        let find = |given: &Vec<u8>| {
            let below = |dir: FilePath| dir.join(given);
            // They are named as at the time of mounting. Since then the mount that holds them may
            // have moved into the overlay, as ostree's does, and the working directory is a guess.
            let guesses = match given.first()? {
                b'/' => [below(overlay.point.clone()), below(FilePath::root())],
                _ => [overlay.point.parent().and_then(below), None],
            };
            guesses.into_iter().flatten().find_map(|path| {
                let holder = self.holder(&path, overlay)?;
                let is_as_given = path.as_bytes() == given || !given.starts_with(b"/");
                let is_inside =
                    holder.point != overlay.point && holder.point.starts_with(&overlay.point);
                (is_as_given || is_inside).then_some((path, holder))
            })
        };
        overlay.layers.iter().filter_map(find).collect()
    }

    fn footing_within(&self, mount: &Mount, depth: usize) -> Option<Footing> {
        let depth = depth.checked_sub(1)?;
        if mount.kind == "overlay" {
            return self.overlay_footing(mount, depth);
        }
        let device = match self.device_within(mount.device, depth) {
            Some(device) => device,
            // erofs can be mounted from a file, with no loop device.
            None if mount.kind == "erofs" => {
                let holder = self.holder(&FilePath::new(mount.source.as_bytes())?, mount)?;
                let below = self.footing_within(holder, depth)?;
                return Some(Footing { kind: mount.kind.clone(), ..below });
            }
            // btrfs has an anonymous device number, and names one of its devices as its source.
            None => {
                let node = self.kernel.dev.open(mount.source.strip_prefix("/dev/")?, OFlags::PATH);
                let device = self.device_within(block_number(&node.ok()?)?, depth)?;
                let pool = self.btrfs_pool(&device.node, depth);
                joined(device, &pool)?
            }
        };
        Some(Footing { device, kind: mount.kind.clone() })
    }

    fn overlay_footing(&self, overlay: &Mount, depth: usize) -> Option<Footing> {
        let layers = self.layers(overlay);
        let mut footings: Vec<_> =
            layers.iter().filter_map(|(_, holder)| self.footing_within(holder, depth)).collect();
        // An initramfs may leave the layers' mounts behind, as on a Raspberry Pi.
        if layers.len() < overlay.layers.len() && overlay.point.is_root() {
            footings.extend(self.unlisted(depth));
        }
        let lowest = footings.pop()?;
        let others: Vec<_> = footings.into_iter().map(|footing| footing.device).collect();
        Some(Footing { device: joined(lowest.device, &others)?, kind: lowest.kind })
    }

    /// The file systems that are in use, and in no mount that we can see.
    fn unlisted(&self, depth: usize) -> Vec<Footing> {
        let mut found = Vec::new();
        for kind in LISTED_IN_SYSFS {
            for name in self.kernel.sys.names(&format!("fs/{kind}")) {
                if let Some(device) = self.named(&name, depth)
                    && self.mounts.iter().all(|mount| mount.device != device.number)
                {
                    found.push(Footing { device, kind: kind.into() });
                }
            }
        }
        found
    }

    fn btrfs_pool(&self, node: &str, depth: usize) -> Vec<Device> {
        let sys = &self.kernel.sys;
        let members = |id: String| sys.names(&format!("fs/btrfs/{id}/devices"));
        let mut pools = sys.names("fs/btrfs").into_iter().map(members);
        let names = pools.find(|names| names.iter().any(|name| name == node)).unwrap_or_default();
        names.iter().filter_map(|name| self.named(name, depth)).collect()
    }

    /// The mount that holds `path`, other than the one that is made from it.
    fn holder(&self, path: &FilePath, user: &Mount) -> Option<&Mount> {
        let above = self.mounts.iter().filter(|m| m.id != user.id && path.starts_with(&m.point));
        above.max_by_key(|mount| mount.point.as_bytes().len())
    }

    fn named(&self, name: &str, depth: usize) -> Option<Device> {
        let number = self.kernel.sys.text(&format!("class/block/{name}/dev"))?;
        let (major, minor) = number.split_once(':')?;
        self.device_within((major.parse().ok()?, minor.parse().ok()?), depth)
    }

    fn device_within(&self, number: DeviceNumber, depth: usize) -> Option<Device> {
        let sys = &self.kernel.sys;
        let dir = format!("dev/block/{}:{}", number.0, number.1);
        let node = node_name(self.kernel, &dir)?;
        let queue = format!("{}/queue", self.whole_disk(&dir));
        let limit_kb = |name| sys.number(&format!("{queue}/{name}")).unwrap_or(0);
        let request_kb = limit_kb("max_sectors_kb").max(limit_kb("read_ahead_kb"));
        let mut descent = Descent::default();
        let wholly_encrypted = self.descend(&dir, depth, &mut descent);
        let Descent { disks, mut start, encrypted, backing } = descent;
        if backing.is_some() {
            start = start + IMAGE_STRIDE * (FIRST_IMAGE_SLOT + u64::from(number.1));
        }
        Some(Device {
            size: SECTOR * sys.number(&format!("{dir}/size"))?,
            max_request: Bytes::kib(request_kb).pages_floor().clamp(Pages::ONE, MAX_REQUEST),
            disks: Disks::new(disks)?,
            number,
            node,
            start,
            encrypted,
            wholly_encrypted,
            backing,
        })
    }

    /// Returns whether all that is written to the device gets encrypted.
    fn descend(&self, dir: &str, depth: usize, descent: &mut Descent) -> bool {
        let (sys, Some(depth)) = (&self.kernel.sys, depth.checked_sub(1)) else { return false };
        // Of several members, the first stands for all.
        if descent.disks.is_empty() {
            descent.start =
                descent.start + SECTOR * sys.number(&format!("{dir}/start")).unwrap_or(0);
        }
        let dir = self.whole_disk(dir);
        let mapping = sys.text(&format!("{dir}/dm/uuid")).unwrap_or_default();
        let encrypts = mapping
            .strip_prefix("CRYPT-")
            .is_some_and(|kind| !kind.starts_with("VERITY") && !kind.starts_with("INTEGRITY"));
        let members = sys.names(&format!("{dir}/slaves"));
        descent.encrypted |= encrypts;
        let mut is_encrypted_below = !members.is_empty();
        for member in &members {
            is_encrypted_below &= self.descend(&format!("class/block/{member}"), depth, descent);
        }
        if let Some(file) = self.backing_file(&dir, depth) {
            descent.disks.extend(file.device.disks.iter().cloned());
            descent.encrypted |= file.device.encrypted;
            is_encrypted_below = file.device.wholly_encrypted;
            descent.backing.get_or_insert(Box::new(file));
        } else if members.is_empty() {
            descent.disks.extend(Disk::at(self.kernel, dir));
        }
        encrypts || is_encrypted_below
    }

    /// None if `dir` is no loop device's, or its file is on no disk. It then counts as a disk itself.
    fn backing_file(&self, dir: &str, depth: usize) -> Option<BackingFile> {
        let Kernel { sys, dev, .. } = self.kernel;
        let line = sys.bytes(&format!("{dir}/loop/backing_file")).ok()?;
        let path = FilePath::new(line.strip_suffix(b"\n")?)?;
        let above = self.mounts.iter().filter(|mount| path.starts_with(&mount.point));
        let by_path = above.max_by_key(|mount| mount.point.as_bytes().len());
        // The kernel asks the file's own file system, which could keep us waiting.
        if by_path.is_some_and(|mount| !filesystem::is_safe_to_cross(&mount.kind)) {
            return None;
        }
        let node = dev.open(&node_name(self.kernel, dir)?, OFlags::RDONLY).ok()?;
        let key = loop_device::backing_file(&node).ok()?;
        // The number holds in every namespace, but on btrfs or an overlay it names no device.
        let device = self.device_within(key.0, depth).or_else(|| {
            let by_number = self.mounts.iter().find(|mount| mount.device == key.0);
            let is_anonymous = |mount: &&Mount| ["btrfs", "overlay"].contains(&&*mount.kind);
            let holder = by_number.or(by_path).filter(is_anonymous)?;
            Some(self.footing_within(holder, depth)?.device)
        })?;
        let is_cached = sys.number(&format!("{dir}/loop/dio")) != Some(1);
        Some(BackingFile { path, key, is_cached, device })
    }

    fn whole_disk(&self, dir: &str) -> String {
        let is_partition = self.kernel.sys.number(&format!("{dir}/partition")).is_some();
        if is_partition { format!("{dir}/..") } else { dir.to_owned() }
    }
}

/// `device`, with the disks of the `others` too.
fn joined(mut device: Device, others: &[Device]) -> Option<Device> {
    let disks = others.iter().chain([&device]).flat_map(|device| device.disks.iter());
    device.disks = Disks::new(disks.cloned().collect())?;
    device.encrypted |= others.iter().any(|other| other.encrypted);
    device.wholly_encrypted &= others.iter().all(|other| other.wholly_encrypted);
    Some(device)
}
