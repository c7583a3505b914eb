//! Follows a mount down to its physical disks: through overlays, loop devices, the device mapper,
//! md and btrfs's own pools.
//!
//! On the way it notes which layers may encrypt, because names from encrypted storage must not be
//! stored in the clear.
//!
//! It must never wait for a disk or a server. So it only reads sysfs and the mount table, asks the
//! loop driver and the device mapper, and looks up the paths of mounted images, which stay in the
//! dentry cache.

use super::disk::node_name;
use super::disk::{BackingFile, DEFAULT_REQUEST, Device, Disk, Disks, SECTOR, block_number};
use super::layers::OUT_OF_SIGHT;
use crate::Host;
use crate::files::status::DeviceNumber;
use crate::fs;
use crate::kernel::Kernel;
use crate::mounts::encryption::Secrecy;
use crate::mounts::mountinfo::Mount;
use crate::sys::loop_device;
use model::plan::path::FilePath;
use model::units::{Bytes, DiskAddr, Pages};
use rustix::fs::OFlags;
use std::os::fd::AsFd;

const MAX_DEPTH: usize = 12;
/// Larger requests save nothing, and keep a demand read waiting longer.
const MAX_REQUEST: Pages = Pages(128);
/// We do not know where an image lies on its disk. Each image gets a private range of addresses of
/// this size, beyond those of any disk, so that its reads sort together.
const IMAGE_STRIDE: Bytes = Bytes::mib(1 << 24);
const FIRST_IMAGE_SLOT: u64 = 1 << 10;
/// These file systems list their devices under `/sys/fs`, including devices that our mount table
/// does not show.
const LISTED_IN_SYSFS: [&str; 4] = ["erofs", "ext4", "f2fs", "xfs"];

pub(crate) struct Stack<'a> {
    pub host: &'a Host,
    /// Every mount that this process can see, in the order of the mount table.
    pub mounts: &'a [Mount],
}

/// What a mount's files are read from.
pub(crate) struct Footing {
    /// For an overlay, this is the device of the lowest layer, extended by the disks of all layers.
    pub device: Device,
    /// The type of the file system on it.
    pub kind: String,
}

/// What has been found on the way down from one device.
#[derive(Default)]
struct Descent {
    disks: Vec<Disk>,
    start: DiskAddr,
    backing: Option<Box<BackingFile>>,
}

impl Stack<'_> {
    /// Returns None if the mount is not on a disk.
    pub(crate) fn footing(&self, mount: &Mount) -> Option<Footing> {
        self.footing_within(mount, MAX_DEPTH)
    }

    pub fn device(&self, number: DeviceNumber) -> Option<Device> {
        self.device_within(number, MAX_DEPTH)
    }

    pub(crate) fn has_remote_layer(&self, overlay: &Mount) -> bool {
        self.layers(overlay).iter().any(|(_, holder)| fs::is_bootable_remote(&holder.kind))
    }

    /// Every path that leads to a layer of this overlay, through any mount.
    pub(crate) fn paths_to_layers(&self, overlay: &Mount) -> Vec<FilePath> {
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
            // The mount options give each directory as it was named when the overlay was mounted.
            // Since then, the mount that holds it may have been moved to a place below the overlay,
            // as ostree does with /sysroot. For a relative path, we can only guess the working
            // directory.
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
        let mut device = match self.device_within(mount.device, depth) {
            Some(device) => device,
            // erofs can be mounted from a file, with no loop device.
            None if mount.kind == "erofs" => {
                let path = FilePath::new(mount.source.as_bytes())?;
                let below = self.footing_within(self.holder(&path, mount)?, depth)?.device;
                // Such a mount has the kernel's default readahead, whatever the disk's is.
                Device {
                    max_request: DEFAULT_REQUEST,
                    readaround: DEFAULT_REQUEST,
                    secrecy: self.secrecy_of_image(&path, None, &below),
                    ..below
                }
            }
            // btrfs has an anonymous device number, and names one of its devices as its source.
            None => {
                let node =
                    self.host.kernel.dev.open(mount.source.strip_prefix("/dev/")?, OFlags::PATH);
                self.device_within(block_number(&node.ok()?)?, depth)?
            }
        };
        let file_system = fs::of(&mount.kind);
        let members = file_system.members(&self.host.kernel, &device);
        let members: Vec<_> = members.iter().filter_map(|name| self.named(name, depth)).collect();
        device = joined(device, &members)?;
        if let Some(readaround) = file_system.own_readaround(&self.host.kernel, &device) {
            device.readaround = readaround;
        }
        if file_system.may_encrypt() {
            device.secrecy = Secrecy::unknown(&mount.kind).above(device.secrecy);
        }
        Some(Footing { device, kind: mount.kind.clone() })
    }

    fn overlay_footing(&self, overlay: &Mount, depth: usize) -> Option<Footing> {
        let layers = self.layers(overlay);
        let (mut footings, mut unseen) = (Vec::new(), Vec::new());
        for (_, holder) in &layers {
            match self.footing_within(holder, depth) {
                Some(footing) => footings.push(footing),
                None if fs::is_in_memory(&holder.kind) => {}
                None => unseen.push(Secrecy::unknown(&holder.kind)),
            }
        }
        if layers.len() < overlay.layers.len() && !self.is_system_overlay(overlay) {
            unseen.push(Secrecy::unknown(&overlay.kind));
        }
        // If an initramfs mounted the layers, they may be missing from our mount table after the
        // switch of root. A Raspberry Pi's read-only root is like that.
        if layers.len() < overlay.layers.len() && overlay.point.is_root() {
            footings.extend(self.unlisted(depth));
        }
        let lowest = footings.pop()?;
        let others: Vec<_> = footings.into_iter().map(|footing| footing.device).collect();
        let mut device = joined(lowest.device, &others)?;
        device.secrecy = Secrecy::spread_over(unseen.into_iter().chain([device.secrecy]));
        Some(Footing { device, kind: lowest.kind })
    }

    /// Returns true if this overlay holds the system's software, as with composefs or a system
    /// extension. We normally assume that layers which we cannot see may be encrypted. Here they
    /// are hidden by design, so we do not.
    pub(crate) fn is_system_overlay(&self, mount: &Mount) -> bool {
        let points: [&[u8]; 4] = [b"/", b"/etc", b"/opt", b"/usr"];
        mount.kind == "overlay"
            && self.under_root(&mount.point).is_some_and(|at| points.contains(&at.as_bytes()))
    }

    pub(super) fn under_root(&self, path: &FilePath) -> Option<FilePath> {
        path.rerooted(&self.host.kernel.path_of(self.host.root.as_fd())?)
    }

    /// The file systems that are in use, and in no mount that we can see.
    fn unlisted(&self, depth: usize) -> Vec<Footing> {
        let mut found = Vec::new();
        for kind in LISTED_IN_SYSFS {
            for name in self.host.kernel.sys.names(&format!("fs/{kind}")) {
                if let Some(device) = self.named(&name, depth)
                    && self.mounts.iter().all(|mount| mount.device != device.number)
                {
                    found.push(Footing { device, kind: kind.into() });
                }
            }
        }
        found
    }

    /// The mount that holds `path`. `user` is the mount that was made from that path, and is
    /// skipped.
    fn holder(&self, path: &FilePath, user: &Mount) -> Option<&Mount> {
        deepest_above(self.mounts.iter().filter(|mount| mount.id != user.id), path)
    }

    fn named(&self, name: &str, depth: usize) -> Option<Device> {
        self.device_within(self.number_at(&format!("class/block/{name}"))?, depth)
    }

    pub(super) fn number_at(&self, dir: &str) -> Option<DeviceNumber> {
        let number = self.host.kernel.sys.text(&format!("{dir}/dev"))?;
        let (major, minor) = number.split_once(':')?;
        Some((major.parse().ok()?, minor.parse().ok()?))
    }

    fn device_within(&self, number: DeviceNumber, depth: usize) -> Option<Device> {
        let sys = &self.host.kernel.sys;
        let dir = format!("dev/block/{}:{}", number.0, number.1);
        let node = node_name(&self.host.kernel, &dir)?;
        let queue = format!("{}/queue", self.whole_disk(&dir));
        let limit_kb = |name| sys.number(&format!("{queue}/{name}")).unwrap_or(0);
        let request_kb = limit_kb("max_sectors_kb").max(limit_kb("read_ahead_kb"));
        let mut descent = Descent::default();
        let secrecy = self.descend(&dir, depth, &mut descent);
        let Descent { disks, mut start, backing } = descent;
        if backing.is_some() {
            start = start + IMAGE_STRIDE * (FIRST_IMAGE_SLOT + u64::from(number.1));
        }
        Some(Device {
            size: SECTOR * sys.number(&format!("{dir}/size"))?,
            max_request: Bytes::kib(request_kb).pages_floor().clamp(Pages::ONE, MAX_REQUEST),
            readaround: Bytes::kib(limit_kb("read_ahead_kb")).pages_floor(),
            disks: Disks::new(disks)?,
            number,
            node,
            start,
            secrecy,
            backing,
        })
    }

    /// Walks down from this device, and adds the disks that it finds to `descent`. Returns the
    /// layers on the way that may encrypt.
    fn descend(&self, dir: &str, depth: usize, descent: &mut Descent) -> Secrecy {
        let sys = &self.host.kernel.sys;
        let Some(depth) = depth.checked_sub(1) else { return Secrecy::unknown(OUT_OF_SIGHT) };
        // If a device has several members, the offset of the first one is used for all.
        if descent.disks.is_empty() {
            descent.start =
                descent.start + SECTOR * sys.number(&format!("{dir}/start")).unwrap_or(0);
        }
        let dir = self.whole_disk(dir);
        let members = sys.names(&format!("{dir}/slaves"));
        if !members.is_empty() {
            let below = |name| self.descend(&format!("class/block/{name}"), depth, descent);
            return self
                .secrecy_of_mapping(&dir)
                .above(Secrecy::spread_over(members.iter().map(below)));
        }
        if let Some(file) = self.backing_file(&dir, depth) {
            descent.disks.extend(file.device.disks.iter().cloned());
            let secrecy = self.secrecy_of_image(&file.path, Some(file.key), &file.device);
            descent.backing.get_or_insert(Box::new(file));
            return secrecy;
        }
        let secrecy = self.secrecy_of_disk(&dir);
        descent.disks.extend(Disk::at(&self.host.kernel, dir));
        secrecy
    }

    pub(super) fn path_behind_loop(&self, dir: &str) -> Option<FilePath> {
        let line = self.host.kernel.sys.bytes(&format!("{dir}/loop/backing_file")).ok()?;
        FilePath::new(line.strip_suffix(b"\n")?)
    }

    pub(super) fn deepest_mount_above(&self, path: &FilePath) -> Option<&Mount> {
        deepest_above(self.mounts.iter(), path)
    }

    /// Returns None if `dir` is not a loop device, or if its file is not on a disk. The device then
    /// counts as a disk itself.
    fn backing_file(&self, dir: &str, depth: usize) -> Option<BackingFile> {
        let Kernel { sys, dev, .. } = &self.host.kernel;
        let path = self.path_behind_loop(dir)?;
        let by_path = self.deepest_mount_above(&path);
        // To answer the ioctl below, the kernel asks the file's own file system, which could keep
        // us waiting.
        if by_path.is_some_and(|mount| !fs::is_safe_to_cross(&mount.kind)) {
            return None;
        }
        let node = dev.open(&node_name(&self.host.kernel, dir)?, OFlags::RDONLY).ok()?;
        let key = loop_device::backing_file(&node).ok()?;
        // The device number is valid in every mount namespace. On btrfs or an overlay it names no
        // block device, so the mount has to be found instead.
        let device = self.device_within(key.0, depth).or_else(|| {
            let by_number = self.mounts.iter().find(|mount| mount.device == key.0);
            let is_anonymous = |mount: &&Mount| fs::of(&mount.kind).has_many_numbers();
            let holder = by_number.or(by_path).filter(is_anonymous)?;
            Some(self.footing_within(holder, depth)?.device)
        })?;
        let is_cached = sys.number(&format!("{dir}/loop/dio")) != Some(1);
        Some(BackingFile { path, key, is_cached, device })
    }

    fn whole_disk(&self, dir: &str) -> String {
        let is_partition = self.host.kernel.sys.number(&format!("{dir}/partition")).is_some();
        if is_partition { format!("{dir}/..") } else { dir.to_owned() }
    }
}

fn deepest_above<'a>(
    mounts: impl Iterator<Item = &'a Mount>,
    path: &FilePath,
) -> Option<&'a Mount> {
    let above = mounts.filter(|mount| path.starts_with(&mount.point));
    above.max_by_key(|mount| mount.point.as_bytes().len())
}

/// Returns `device` with the disks of the `others` added to its own.
fn joined(mut device: Device, others: &[Device]) -> Option<Device> {
    let disks = others.iter().chain([&device]).flat_map(|device| device.disks.iter());
    device.disks = Disks::new(disks.cloned().collect())?;
    let all = || others.iter().chain([&device]);
    let max_request = all().map(|device| device.max_request).min()?;
    let secrecy = Secrecy::spread_over(all().map(|device| device.secrecy.clone()));
    Some(Device { max_request, secrecy, ..device })
}
