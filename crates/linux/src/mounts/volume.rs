//! The mounts under the root, and which of them are recorded and replayed.

use super::encryption::Secrecy;
use super::mountinfo::{self, Mount};
use super::remote;
use crate::Host;
use crate::files::status::{DeviceNumber, FileKey, Status};
use crate::fs::{self, DeviceMetadata, FileSystem};
use crate::storage::disk::{BackingFile, DEFAULT_REQUEST, Device, Disk, Disks};
use crate::storage::stack::Stack;
use anyhow::Context;
use model::history::{Obstacle, UnservedMount};
use model::order::Order;
use model::plan::path::{FilePath, printable};
use model::units::Pages;
use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

const MAX_MOUNT_DEPTH: usize = 64;

/// A mount that is recorded and replayed. It holds no descriptor, so it can be unmounted.
#[derive(Debug)]
pub struct Volume {
    pub mount_id: u64,
    /// The ids of the mounts that the path to this one leads through.
    pub mounts_above: Vec<u64>,
    pub point: FilePath,
    /// The file system's type.
    pub kind: String,
    pub number: DeviceNumber,
    pub device: Option<Device>,
    /// True if its files come from a server or a FUSE program. They then have no addresses, and each
    /// look-up, open and read costs a round trip.
    pub is_remote: bool,
    pub secrecy: Secrecy,
    pub has_barriers: bool,
    /// How to find the metadata of the file system on the device, if we know its format.
    pub metadata_format: Option<&'static dyn DeviceMetadata>,
    /// If this is an overlay, the directories of its layers that lie under the root.
    pub layers: Vec<FilePath>,
    /// The image file that this volume is mounted from, if the volume's reads go through that
    /// file's page cache.
    pub image: Option<(FilePath, FileKey)>,
}

/// Every mount point at or under the root, deepest first, with what is mounted there.
#[derive(Clone, Debug, Default)]
pub struct Volumes(Vec<(FilePath, Mounted)>);

#[derive(Clone, Debug)]
enum Mounted {
    Served(Arc<Volume>),
    Unserved(String, Obstacle),
    InMemory,
    /// Its files are made up by the kernel or a program.
    Virtual,
}

impl Volumes {
    pub fn scan(host: &Host) -> anyhow::Result<Self> {
        Self::default().rescan(host).context("cannot list the mounts")
    }

    /// Reads the mount table again. A volume that was already known keeps its `Arc`, because
    /// callers compare volumes by that pointer.
    pub fn rescan(&self, host: &Host) -> io::Result<Self> {
        let mounts = mountinfo::parse(&host.kernel.own.bytes("mountinfo")?);
        let root_id = Status::of(&host.root)?.mount_id;
        let root_path = host.kernel.path_of(host.root.as_fd()).ok_or(io::ErrorKind::NotFound)?;
        let by_id: HashMap<u64, &Mount> = mounts.iter().map(|mount| (mount.id, mount)).collect();
        let stack = Stack { host, mounts: &mounts };
        let mut found = Vec::new();
        for mount in &mounts {
            // The chain from this mount up to the root's mount, which is not included.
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
                Some(known) => Mounted::Served(known.clone()),
                None if fs::is_in_memory(&mount.kind) => Mounted::InMemory,
                None if fs::is_virtual(&mount.kind) => Mounted::Virtual,
                None => match Volume::new(&stack, mount, &point, &chain, &root_path) {
                    Ok(volume) => Mounted::Served(volume),
                    Err(obstacle) => Mounted::Unserved(mount.kind.clone(), obstacle),
                },
            };
            found.push((point, volume));
        }
        if !by_id.contains_key(&root_id) {
            let volume = Volume::of_chroot(host, &stack).map(Arc::new);
            found.push((FilePath::root(), volume.map_or(Mounted::Virtual, Mounted::Served)));
        }
        // Of two mounts on one point, the later one is on top.
        found.reverse();
        found.order_by(|a, b| b.0.cmp(&a.0));
        found.dedup_by(|a, b| a.0 == b.0);
        Ok(Self(found))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Volume>> {
        self.0.iter().rev().filter_map(|(_, mounted)| mounted.volume())
    }

    /// The volume that `path` lies on, or None if we do not serve that mount.
    pub fn holding(&self, path: &FilePath) -> Option<&Arc<Volume>> {
        self.mounted_at(path)?.volume()
    }

    pub fn is_in_memory(&self, path: &FilePath) -> bool {
        matches!(self.mounted_at(path), Some(Mounted::InMemory))
    }

    /// The layers that may encrypt what is stored at `path`.
    pub(crate) fn secrecy_at(&self, path: &FilePath) -> Secrecy {
        match self.mounted_at(path) {
            Some(Mounted::Served(volume)) => volume.secrecy.clone(),
            Some(Mounted::Unserved(kind, _)) => Secrecy::unknown(kind),
            _ => Secrecy::default(),
        }
    }

    fn mounted_at(&self, path: &FilePath) -> Option<&Mounted> {
        self.0.iter().find(|(point, _)| path.starts_with(point)).map(|(_, mounted)| mounted)
    }

    /// The mounts that have files to read, and that we can do nothing for.
    pub fn unserved(&self) -> impl Iterator<Item = UnservedMount> {
        self.0.iter().rev().filter_map(|(point, mounted)| {
            let Mounted::Unserved(kind, obstacle) = mounted else { return None };
            Some(UnservedMount { point: point.clone(), kind: kind.clone(), obstacle: *obstacle })
        })
    }

    /// Why the files at `path` cannot be prefetched, as a sentence. None if they can.
    pub fn obstacle_at(&self, path: &FilePath) -> Option<String> {
        let (point, mounted) = self.0.iter().find(|(point, _)| path.starts_with(point))?;
        let (kind, why) = match mounted {
            Mounted::Served(_) => return None,
            Mounted::Unserved(kind, obstacle) => (printable(kind.as_bytes()), obstacle.text()),
            Mounted::InMemory => ("tmpfs".into(), "its files are in memory already"),
            Mounted::Virtual => ("virtual".into(), "its files are on no disk"),
        };
        Some(format!("{point} ({kind}) cannot be prefetched: {why}"))
    }

    /// Why nothing can be done for the system's boot. None if its root or its /usr is served.
    pub fn obstacle_to_boot(&self) -> Option<String> {
        self.obstacle_at(&FilePath::new(b"/usr")?).and(self.obstacle_at(&FilePath::root()))
    }

    pub fn has_remote(&self) -> bool {
        self.iter().any(|volume| volume.is_remote)
    }

    /// The disks under all volumes, each listed once.
    pub fn physical_disks(&self) -> Vec<&Disk> {
        let mut disks: Vec<_> =
            self.iter().filter_map(|volume| volume.disks()).flat_map(Disks::iter).collect();
        disks.order_by_key(|disk| &disk.name);
        disks.dedup_by_key(|disk| &disk.name);
        disks
    }

    /// Whether an overlay shows this file under another name.
    pub fn is_in_a_layer(&self, path: &FilePath) -> bool {
        self.iter().flat_map(|volume| &volume.layers).any(|layer| path.starts_with(layer))
    }

    /// One volume for each device whose metadata can be prefetched.
    pub fn with_metadata(&self) -> Vec<(&Arc<Volume>, &'static dyn DeviceMetadata)> {
        let mut volumes: Vec<_> =
            self.iter().filter_map(|volume| Some((volume, volume.metadata_format?))).collect();
        volumes.order_by_key(|(volume, _)| volume.device_number());
        volumes.dedup_by_key(|(volume, _)| volume.device_number());
        volumes
    }

    /// Whether this very mount is among them.
    pub fn contains(&self, volume: &Arc<Volume>) -> bool {
        self.iter().any(|own| Arc::ptr_eq(own, volume))
    }

    pub fn is_mounted(&self, point: &FilePath) -> bool {
        self.0.iter().any(|(mounted, _)| mounted == point)
    }
}

impl Mounted {
    fn volume(&self) -> Option<&Arc<Volume>> {
        if let Self::Served(volume) = self { Some(volume) } else { None }
    }
}

impl Volume {
    fn new(
        stack: &Stack,
        mount: &Mount,
        point: &FilePath,
        chain: &[&Mount],
        root: &FilePath,
    ) -> Result<Arc<Self>, Obstacle> {
        let host = stack.host;
        let is_wanted_remote = host.remote.wants(mount, point);
        if !fs::is_disk_backed(&mount.kind) && !is_wanted_remote {
            return Err(fs::obstacle(&mount.kind));
        }
        let may_cross = |above: &&Mount| {
            let is_wanted = |point: FilePath| host.remote.wants(above, &point);
            fs::is_safe_to_cross(&above.kind) || above.point.rerooted(root).is_some_and(is_wanted)
        };
        if !chain.iter().all(may_cross) {
            return Err(Obstacle::Unreachable);
        }
        if !is_wanted_remote && (point.is_under("/media") || point.is_under("/run/media")) {
            return Err(Obstacle::Removable);
        }
        // Directly under the root, an overlay or a removable disk holds the system itself. Deeper
        // down, such mounts are containers' roots and users' USB sticks, which come and go.
        let is_top_level = point.parent().is_none_or(|parent| parent.is_root());
        if !is_top_level && mount.kind == "overlay" {
            return Err(Obstacle::ContainerRoot);
        }
        let is_remote = is_wanted_remote || stack.has_remote_layer(mount);
        let footing = if is_remote { None } else { stack.footing(mount) };
        let (device, device_kind) = footing.map(|footing| (footing.device, footing.kind)).unzip();
        let is_stick = |device: &Device| device.disks.is_removable() && device.backing.is_none();
        if !is_top_level && device.as_ref().is_some_and(is_stick) {
            return Err(Obstacle::Removable);
        }
        let backing = device.as_ref().and_then(|device| device.backing.as_deref());
        let image = |file: &BackingFile| Some((file.path.rerooted(root)?, file.key));
        // An initramfs mounts the layers under its own /run, which it moves into the root later.
        let inside = |dir: FilePath| dir.rerooted(root).or(host.root.is_own().then_some(dir));
        let layers = stack.paths_to_layers(mount).into_iter().filter_map(inside);
        let secrecy = match &device {
            Some(device) => device.secrecy.clone(),
            None if is_remote || stack.is_system_overlay(mount) => Secrecy::default(),
            None => Secrecy::unknown(&mount.kind),
        };
        let volume = Arc::new(Self {
            secrecy,
            is_remote,
            has_barriers: mount.has_barriers,
            mount_id: mount.id,
            mounts_above: chain.iter().map(|mount| mount.parent).collect(),
            point: point.clone(),
            kind: mount.kind.clone(),
            number: mount.device,
            metadata_format: device_kind.and_then(|kind| fs::of(&kind).device_metadata()),
            layers: layers.filter(|layer| layer != point).collect(),
            image: backing.filter(|file| file.is_cached).and_then(image),
            device,
        });
        if is_remote {
            remote::admit(host, &volume)?;
        }
        Ok(volume)
    }

    fn of_chroot(host: &Host, stack: &Stack) -> Option<Self> {
        let Status { mount_id, number, .. } = Status::of(&host.root).ok()?;
        let device = stack.device(number)?;
        Some(Self {
            secrecy: device.secrecy.clone(),
            is_remote: false,
            has_barriers: false,
            mount_id,
            mounts_above: Vec::new(),
            point: FilePath::root(),
            kind: String::new(),
            number,
            device: Some(device),
            metadata_format: None,
            layers: Vec::new(),
            image: None,
        })
    }

    /// The number of the volume's block device. For an overlay, it is that of the lowest layer.
    pub fn device_number(&self) -> Option<DeviceNumber> {
        self.device.as_ref().map(|device| device.number)
    }

    pub fn file_system(&self) -> &'static dyn FileSystem {
        fs::of(&self.kind)
    }

    /// Only an exchange changes a file before the new blocks are checked, and so needs one.
    pub fn may_have_spare_copy(&self) -> bool {
        self.file_system().move_method() == Some(fs::MoveMethod::Exchange)
    }

    pub fn disks(&self) -> Option<&Disks> {
        self.device.as_ref().map(|device| &device.disks)
    }

    pub fn is_encrypted(&self) -> bool {
        self.secrecy.is_encrypted()
    }

    /// What the kernel reads around a page that a fault misses.
    pub fn readaround(&self) -> Pages {
        self.device.as_ref().map_or(DEFAULT_REQUEST, |device| device.readaround)
    }

    /// The names of its disks, or of the mount itself where no disk can be found.
    pub fn disk_name(&self) -> String {
        match self.disks() {
            Some(disks) => disks.name(),
            None => format!("{} {}:{}", self.kind, self.number.0, self.number.1),
        }
    }
}
