//! The mounts under the root, and which of them count.

use super::Host;
use super::disk::Device;
use super::lookup::Status;
use super::mountinfo::{self, Mount};
use crate::plan::path::FilePath;
use anyhow::Context;
use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

/// File systems that keep their files in the page cache and on a local disk.
const DISK_BACKED: [&str; 16] = [
    "ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "bcachefs", "erofs", "squashfs", "jfs",
    "nilfs2", "reiserfs", "vfat", "exfat", "ntfs3", "overlay",
];
/// Mounts that a look-up may cross without waiting for a server or a user's program.
const HARMLESS: [&str; 5] = ["tmpfs", "ramfs", "rootfs", "autofs", "zfs"];

/// A mount that is recorded and replayed. It holds no descriptor, so it can be unmounted.
#[derive(Debug)]
pub struct Volume {
    pub mount_id: u64,
    /// The mounts that the way to it leads through.
    pub mounts_above: Vec<u64>,
    pub point: FilePath,
    pub kind: String,
    pub number: (u32, u32),
    pub device: Option<Device>,
}

/// Every mount at or under the root, deepest first, with its volume if it counts.
#[derive(Clone, Debug, Default)]
pub struct Volumes(Vec<(FilePath, Option<Arc<Volume>>)>);

impl Volumes {
    pub fn scan(host: &Host) -> anyhow::Result<Self> {
        Self::default().rescan(host).context("cannot list the mounts")
    }

    /// Reads the mount table. What is known from `self` is not asked of sysfs again.
    pub fn rescan(&self, host: &Host) -> io::Result<Self> {
        let mounts = mountinfo::parse(&host.kernel.own.bytes("mountinfo")?);
        let root_id = Status::of(&host.root)?.mount_id;
        let root_path = host.kernel.path_of(host.root.as_fd()).ok_or(io::ErrorKind::NotFound)?;
        let by_id: HashMap<u64, &Mount> = mounts.iter().map(|mount| (mount.id, mount)).collect();
        let mut found = Vec::new();
        for mount in &mounts {
            let lineage = std::iter::successors(Some(mount), |m| by_id.get(&m.parent).copied());
            let lineage: Vec<_> = lineage.take(64).take_while(|m| m.id != root_id).collect();
            let point = match lineage.last() {
                None => Some(FilePath::root()),
                // In a chroot the root's own mount is not listed, but its children name it.
                Some(top) if top.parent == root_id => mount.point.rerooted(&root_path),
                Some(_) => None,
            };
            let Some(point) = point.filter(|point| point.is_root() == (mount.id == root_id)) else {
                continue;
            };
            let known = self.iter().find(|v| (v.mount_id, v.number) == (mount.id, mount.device));
            let local =
                |m: &&Mount| DISK_BACKED.contains(&&*m.kind) || HARMLESS.contains(&&*m.kind);
            let volume = match known.filter(|known| known.point == point) {
                Some(known) => Some(known.clone()),
                None if lineage.iter().all(local) => {
                    let above = lineage.iter().map(|mount| mount.parent).collect();
                    Volume::new(host, mount, &point, above).map(Arc::new)
                }
                None => None,
            };
            found.push((point, volume));
        }
        if !by_id.contains_key(&root_id) {
            found.push((FilePath::root(), Volume::of_chroot(host).map(Arc::new)));
        }
        // Of two mounts on one point, the later one is on top.
        found.reverse();
        found.sort_by(|a, b| b.0.cmp(&a.0));
        found.dedup_by(|a, b| a.0 == b.0);
        Ok(Self(found))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Volume>> {
        self.0.iter().rev().filter_map(|(_, volume)| volume.as_ref())
    }

    /// The volume that `path` is on, unless it is on a mount that does not count.
    pub fn holding(&self, path: &FilePath) -> Option<&Arc<Volume>> {
        self.0.iter().find(|(point, _)| path.below(point.as_bytes()).is_some())?.1.as_ref()
    }

    /// One volume for each device that holds an ext2, ext3 or ext4 file system.
    pub fn ext_devices(&self) -> Vec<&Arc<Volume>> {
        let mut volumes: Vec<_> = self.iter().filter(|volume| volume.is_ext()).collect();
        volumes.sort_by_key(|volume| volume.number);
        volumes.dedup_by_key(|volume| volume.number);
        volumes
    }

    /// Whether this very mount is among them.
    pub fn has(&self, volume: &Arc<Volume>) -> bool {
        self.iter().any(|own| Arc::ptr_eq(own, volume))
    }

    pub fn is_mounted(&self, point: &FilePath) -> bool {
        self.0.iter().any(|(mounted, _)| mounted == point)
    }
}

impl Volume {
    fn new(host: &Host, mount: &Mount, point: &FilePath, mounts_above: Vec<u64>) -> Option<Self> {
        // Overlays deeper down are containers' roots, which come and go.
        let is_system = point.parent().is_none_or(|parent| parent.is_root());
        if !DISK_BACKED.contains(&&*mount.kind) || (mount.kind == "overlay" && !is_system) {
            return None;
        }
        let device = Device::by_number(&host.kernel, mount.device)
            .or_else(|| Device::by_node(&host.kernel, &mount.source));
        let is_media = point.is_under("/media") || point.is_under("/run/media");
        // A system that runs from a stick or a card has all of itself there.
        if is_media || (!is_system && device.as_ref().is_some_and(|at| at.disk.removable)) {
            return None;
        }
        let (kind, number) = (mount.kind.clone(), mount.device);
        Some(Self { mount_id: mount.id, mounts_above, point: point.clone(), kind, number, device })
    }

    fn of_chroot(host: &Host) -> Option<Self> {
        let Status { mount_id, number, .. } = Status::of(&host.root).ok()?;
        let device = Some(Device::by_number(&host.kernel, number)?);
        let (mounts_above, point, kind) = (Vec::new(), FilePath::root(), String::new());
        Some(Self { mount_id, mounts_above, point, kind, number, device })
    }

    pub fn is_ext(&self) -> bool {
        self.kind.starts_with("ext")
    }

    /// The name of its disk, or of the mount itself where no disk can be found.
    pub fn disk_name(&self) -> String {
        let unknown = || format!("{} {}:{}", self.kind, self.number.0, self.number.1);
        self.device.as_ref().map_or_else(unknown, |device| device.disk.name.clone())
    }
}
