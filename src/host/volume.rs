//! The mounts under the root, and which of them are recorded and replayed.

use super::Host;
use super::disk::{Device, Disk};
use super::filesystem::{self, MetadataFormat};
use super::mountinfo::{self, Mount};
use super::status::{DeviceNumber, Status};
use crate::plan::path::FilePath;
use anyhow::Context;
use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

const MAX_MOUNT_DEPTH: usize = 64;

/// A mount that is recorded and replayed. It holds no descriptor, so it can be unmounted.
#[derive(Debug)]
pub(crate) struct Volume {
    pub mount_id: u64,
    /// The mounts that the way to it leads through.
    pub mounts_above: Vec<u64>,
    pub point: FilePath,
    /// The file system's type.
    pub kind: String,
    pub number: DeviceNumber,
    pub device: Option<Device>,
}

/// Every mount point at or under the root, deepest first, with its volume if it is one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Volumes(Vec<(FilePath, Option<Arc<Volume>>)>);

impl Volumes {
    pub(crate) fn scan(host: &Host) -> anyhow::Result<Self> {
        Self::default().rescan(host).context("cannot list the mounts")
    }

    /// Reads the mount table. A mount that `self` has keeps its `Arc`, by which callers know it.
    pub(crate) fn rescan(&self, host: &Host) -> io::Result<Self> {
        let mounts = mountinfo::parse(&host.kernel.own.bytes("mountinfo")?);
        let root_id = Status::of(&host.root)?.mount_id;
        let root_path = host.kernel.path_of(host.root.as_fd()).ok_or(io::ErrorKind::NotFound)?;
        let by_id: HashMap<u64, &Mount> = mounts.iter().map(|mount| (mount.id, mount)).collect();
        let mut found = Vec::new();
        for mount in &mounts {
            // This mount and those above it, up to but without the root's.
            let chain = std::iter::successors(Some(mount), |m| by_id.get(&m.parent).copied());
            let chain: Vec<_> =
                chain.take(MAX_MOUNT_DEPTH).take_while(|m| m.id != root_id).collect();
            let point = match chain.last() {
                None => Some(FilePath::root()),
                // In a chroot the root's own mount is not listed, but its children name it.
                Some(top) if top.parent == root_id => {
                    mount.point.rerooted(&root_path).filter(|point| !point.is_root())
                }
                Some(_) => None,
            };
            let Some(point) = point else { continue };
            let known = self.iter().find(|volume| {
                (volume.mount_id, volume.number, &volume.point) == (mount.id, mount.device, &point)
            });
            let volume = match known {
                Some(known) => Some(known.clone()),
                None => Volume::new(host, mount, &point, &chain).map(Arc::new),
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

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Arc<Volume>> {
        self.0.iter().rev().filter_map(|(_, volume)| volume.as_ref())
    }

    /// None if `path` is on a mount that is no volume.
    pub(crate) fn holding(&self, path: &FilePath) -> Option<&Arc<Volume>> {
        self.0.iter().find(|(point, _)| path.starts_with(point))?.1.as_ref()
    }

    /// One volume for each device whose metadata can be prefetched.
    pub(crate) fn with_metadata(&self) -> Vec<(&Arc<Volume>, MetadataFormat)> {
        let mut volumes: Vec<_> =
            self.iter().filter_map(|volume| Some((volume, volume.metadata_format()?))).collect();
        volumes.sort_by_key(|(volume, _)| volume.number);
        volumes.dedup_by_key(|(volume, _)| volume.number);
        volumes
    }

    /// Whether this very mount is among them.
    pub(crate) fn contains(&self, volume: &Arc<Volume>) -> bool {
        self.iter().any(|own| Arc::ptr_eq(own, volume))
    }

    pub(crate) fn is_mounted(&self, point: &FilePath) -> bool {
        self.0.iter().any(|(mounted, _)| mounted == point)
    }
}

impl Volume {
    fn new(host: &Host, mount: &Mount, point: &FilePath, chain: &[&Mount]) -> Option<Self> {
        let is_reachable = chain.iter().all(|mount| filesystem::is_safe_to_cross(&mount.kind));
        if !is_reachable || !filesystem::is_disk_backed(&mount.kind) {
            return None;
        }
        if point.is_under("/media") || point.is_under("/run/media") {
            return None;
        }
        let device = Device::by_number(&host.kernel, mount.device)
            .or_else(|| Device::by_node(&host.kernel, &mount.source));
        // At the top, an overlay or a removable disk holds the system itself. Deeper down, they are
        // containers' roots and users' sticks, which come and go.
        let is_top_level = point.parent().is_none_or(|parent| parent.is_root());
        let is_removable = device.as_ref().is_some_and(|device| device.disk.removable);
        if !is_top_level && (mount.kind == "overlay" || is_removable) {
            return None;
        }
        Some(Self {
            mount_id: mount.id,
            mounts_above: chain.iter().map(|mount| mount.parent).collect(),
            point: point.clone(),
            kind: mount.kind.clone(),
            number: mount.device,
            device,
        })
    }

    fn of_chroot(host: &Host) -> Option<Self> {
        let Status { mount_id, number, .. } = Status::of(&host.root).ok()?;
        let device = Some(Device::by_number(&host.kernel, number)?);
        let (mounts_above, point, kind) = (Vec::new(), FilePath::root(), String::new());
        Some(Self { mount_id, mounts_above, point, kind, number, device })
    }

    pub(crate) fn metadata_format(&self) -> Option<MetadataFormat> {
        MetadataFormat::of(&self.kind)
    }

    pub(crate) fn disk(&self) -> Option<&Disk> {
        self.device.as_ref().map(|device| &device.disk)
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        self.device.as_ref().is_some_and(|device| device.encrypted)
    }

    /// The name of its disk, or of the mount itself where no disk can be found.
    pub(crate) fn disk_name(&self) -> String {
        match self.disk() {
            Some(disk) => disk.name.clone(),
            None => format!("{} {}:{}", self.kind, self.number.0, self.number.1),
        }
    }
}
