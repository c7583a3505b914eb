//! Finds the root among an image's file systems, and mounts the others under it.

use super::fat::UnpackedFat;
use super::partitions::{self, Partition};
use super::raw::{RawImage, path_of};
use anyhow::{Context, Result, anyhow, bail, ensure};
use engine::store::STATE;
use linux::files::root::Root;
use linux::logging::OrLog;
use linux::mounts::fstab::{Fstab, FstabEntry};
use linux::sys::loop_device::LoopDevice;
use linux::sys::process::unshare_mounts;
use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags, mount, mount_bind, unmount};
use std::ffi::CString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

/// A root has /etc, and one of these.
const SIGNS_OF_A_SYSTEM: [&str; 3] =
    ["/etc/os-release", "/usr/lib/os-release", "/usr/lib/systemd/systemd"];
/// What we read or write. If one of these is on a partition that cannot be mounted, our files would
/// end up hidden under its mount point.
const NEEDED: [&str; 3] = ["/boot", "/usr", STATE];
const EFI_PARTITION: &str = "c12a7328-f81f-11d2-ba4b-00a0c93ec93b";
/// The partition types that systemd mounts without an fstab, if the directory is empty.
const DISCOVERABLE: [(&str, &str); 9] = [
    ("8484680c-9521-48c6-9c11-b0720656f69e", "/usr"),
    ("b0e01050-ee5f-4390-949a-9101b17104e9", "/usr"),
    ("4d21b016-b534-45c2-a9fb-5c16e091fd2d", "/var"),
    ("3b8f8425-20e0-4f3b-907f-1a25a76f98e8", "/srv"),
    ("933ac7e1-2eb4-4f13-b844-0e14e2aef915", "/home"),
    ("bc13c2ff-59e6-4262-a352-b275fd6f7172", "/boot"),
    (EFI_PARTITION, "/efi"),
    (EFI_PARTITION, "/boot"),
    (EFI_PARTITION, "/boot/efi"),
];
/// The types of root partition for x86-64 and arm64.
const ROOT_PARTITIONS: [&str; 2] =
    ["4f68bce3-e8cd-4db1-96e7-fbcaf984b709", "b921b045-1df0-41c3-af44-4c6f280d3fae"];

/// A tmpfs that only we and our children see. Its size bounds what a boot can make us read.
pub(super) struct Scratch {
    pub dir: PathBuf,
    /// Where an image is mounted.
    pub root: PathBuf,
}

impl Scratch {
    /// Call it before any thread starts.
    pub(super) fn new(dir: &Path) -> Result<Self> {
        ensure!(rustix::process::geteuid().is_root(), "this needs root, to mount the image");
        let make = || {
            unshare_mounts()?;
            fs::create_dir_all(dir)?;
            let dir = dir.canonicalize()?;
            mount("tmpfs", &dir, "tmpfs", MountFlags::empty(), c"mode=755,size=64M")?;
            fs::create_dir(dir.join("image"))?;
            anyhow::Ok(Self { root: dir.join("image"), dir })
        };
        make().context("cannot make private mounts; in a container, that takes a privileged one")
    }

    /// The error's text with the image's name, because the user does not know where it was mounted.
    pub(super) fn describe(&self, error: &anyhow::Error, image: &Path) -> String {
        format!("{error:#}").replace(&*self.root.to_string_lossy(), &image.to_string_lossy())
    }
}

/// Where an image has its root.
#[derive(Clone, Default)]
pub(super) struct RootPlace {
    index: usize,
    pub partition: Partition,
    /// None for a btrfs's default subvolume, and for other file systems.
    pub subvolume: Option<String>,
}

pub(super) struct MountedImage<'a> {
    scratch: &'a Scratch,
    partitions: Vec<(Partition, LoopDevice)>,
    /// The partitions that have been mounted under the root.
    in_use: Vec<usize>,
    fats: Vec<UnpackedFat>,
    pub root: RootPlace,
}

impl<'a> MountedImage<'a> {
    /// The mounts are read-only if the image is open only for reading.
    pub(super) fn of(image: &RawImage, scratch: &'a Scratch) -> Result<Self> {
        let attach = |partition: Partition| {
            let device = LoopDevice::attach(&image.file, &partition.bytes);
            Ok((partition, device.context("cannot get a loop device")?))
        };
        let partitions = partitions::find(image)?.into_iter().map(attach).collect::<Result<_>>()?;
        let (in_use, fats, root) = Default::default();
        let mut mounted = Self { scratch, partitions, in_use, fats, root };
        mounted.root = mounted.find_root()?;
        let RootPlace { index, subvolume, .. } = mounted.root.clone();
        let options = subvolume.map(|name| format!("subvol={name}")).unwrap_or_default();
        mounted.mount(index, &options, &scratch.root)?;
        if !image.is_of_directory {
            mounted.mount_the_rest()?;
        }
        Ok(mounted)
    }

    pub(super) fn top(&self) -> &Path {
        &self.scratch.root
    }

    /// Unmounts everything, and returns when all that was written is in the image.
    pub(super) fn close(mut self) -> Result<()> {
        for fat in self.fats.drain(..) {
            fat.write_back()?;
        }
        let partitions = std::mem::take(&mut self.partitions);
        drop(self);
        for (Partition { name, .. }, device) in partitions {
            device.detach().with_context(|| format!("cannot unmount {name}"))?;
        }
        Ok(())
    }

    fn find_root(&self) -> Result<RootPlace> {
        let (mut systems, mut others, mut failures) = (Vec::new(), Vec::new(), Vec::new());
        for (index, (partition, _)) in self.partitions.iter().enumerate() {
            let place = |subvolume| RootPlace { index, partition: partition.clone(), subvolume };
            match (partition.kind != "vfat").then(|| self.systems_in(index)) {
                Some(Ok(found)) if found.is_empty() => others.push(place(None)),
                Some(Ok(found)) => systems.extend(found.into_iter().map(place)),
                Some(Err(error)) => failures.push(format!("; {error:#}")),
                None => {}
            }
        }
        let is_marked = |place: &RootPlace| ROOT_PARTITIONS.contains(&&*place.partition.role);
        if systems.iter().any(is_marked) {
            systems.retain(is_marked);
        }
        match (&systems[..], &others[..]) {
            ([only], _) => Ok(only.clone()),
            ([], [only]) if failures.is_empty() => Ok(only.clone()),
            ([], _) => bail!("no root file system was found in it{}", failures.concat()),
            _ => {
                let names: Vec<_> = systems.iter().map(|place| &*place.partition.name).collect();
                let names = names.join(", ");
                bail!("it has several systems ({names}): mount one, and give that to --root")
            }
        }
    }

    /// The subvolume of each system in a partition. Snapshots are left out, which their fstab gives
    /// away by naming another subvolume.
    fn systems_in(&self, index: usize) -> Result<Vec<Option<String>>> {
        let is_system = |root: &Root| {
            root.exists("/etc") && SIGNS_OF_A_SYSTEM.iter().any(|path| root.exists(path))
        };
        if self.look_into(index, "", is_system)? {
            return Ok(vec![None]);
        }
        if self.partitions[index].0.kind != "btrfs" {
            return Ok(Vec::new());
        }
        let is_booted = |name: &String| {
            let Ok(root) = Root::open(&self.top().join(name)) else { return false };
            let fstab = Fstab::of(&root);
            let named = fstab.holding("/").and_then(|entry| entry.option("subvol="));
            is_system(&root) && named.is_none_or(|named| named.trim_matches('/') == name)
        };
        self.look_into(index, "subvolid=5", |top| {
            top.names("/").into_iter().filter(is_booted).map(Some).collect()
        })
    }

    fn look_into<T>(&self, index: usize, options: &str, look: impl Fn(&Root) -> T) -> Result<T> {
        self.mount_device(index, options, self.top())?;
        let seen = Root::open(self.top()).map(|root| look(&root));
        unmount(self.top(), UnmountFlags::empty())?;
        seen
    }

    fn mount_the_rest(&mut self) -> Result<()> {
        let root = Root::open(self.top())?;
        let mut fstab = Fstab::of(&root);
        fstab.0.sort_by(|a, b| a.point.cmp(&b.point));
        for entry in fstab.0.iter().filter(|entry| !entry.point.is_root()) {
            let Err(error) = self.mount_entry(&root, entry) else { continue };
            let holds = |path| fstab.holding(path).is_some_and(|it| it.point == entry.point);
            let error = error.context(format!("its fstab has {}", entry.point));
            ensure!(!NEEDED.into_iter().any(holds), "{error:#}");
            log::debug!("{error:#}");
        }
        for (role, point) in DISCOVERABLE {
            let index = self.partitions.iter().position(|(partition, _)| partition.role == role);
            if let Some(index) = index.filter(|index| !self.in_use.contains(index))
                && root.exists(point)
                && root.names(point).is_empty()
            {
                self.mount_inside(&root, index, "", point.as_ref())?;
            }
        }
        Ok(())
    }

    fn mount_entry(&mut self, root: &Root, entry: &FstabEntry) -> Result<()> {
        let FstabEntry { source, point, kind, .. } = entry;
        // What is put under a tmpfs's mount point is still there for the initramfs to read.
        if linux::fs::is_in_memory(kind) || kind == "overlay" {
            return Ok(());
        }
        if entry.option("bind").is_some() {
            let (from, to) = (open_dir(root, source.as_ref())?, open_dir(root, point.as_path())?);
            return Ok(mount_bind(path_of(&from), path_of(&to))?);
        }
        // A disk with no partitions has no number to be known by, but its subvolumes can only be its own.
        let is_subvolume_of = |it: &Partition| {
            it.bytes.start == 0 && it.kind == *kind && entry.option("subvol").is_some()
        };
        let is_it = |(it, _): &(Partition, _)| it.is_named(source) || is_subvolume_of(it);
        let index = self.partitions.iter().position(is_it);
        let index =
            index.with_context(|| format!("it is on {source}, which is not in the image"))?;
        let options = entry.options.split(',').filter(|option| option.starts_with("subvol"));
        self.mount_inside(root, index, &options.collect::<Vec<_>>().join(","), point.as_path())
    }

    fn mount_inside(
        &mut self,
        root: &Root,
        index: usize,
        options: &str,
        point: &Path,
    ) -> Result<()> {
        let dir = open_dir(root, point).context("its mount point is missing")?;
        let (Partition { name, kind, bytes, .. }, device) = &self.partitions[index];
        if kind != "vfat" {
            return self.mount(index, options, &path_of(&dir));
        }
        let options = CString::new(format!("mode=755,size={}", 2 * (bytes.end - bytes.start)))?;
        mount("tmpfs", path_of(&dir), "tmpfs", MountFlags::empty(), &*options)?;
        let fat = UnpackedFat::unpack(device.file().try_clone()?, open_dir(root, point)?);
        self.fats.push(fat.with_context(|| format!("{name} (vfat) cannot be read"))?);
        self.in_use.push(index);
        Ok(())
    }

    fn mount(&mut self, index: usize, options: &str, point: &Path) -> Result<()> {
        self.in_use.push(index);
        self.mount_device(index, options, point)
    }

    fn mount_device(&self, index: usize, options: &str, point: &Path) -> Result<()> {
        let (Partition { name, kind, obstacle, .. }, device) = &self.partitions[index];
        if let Some(obstacle) = obstacle {
            bail!("{name} cannot be mounted: {obstacle}");
        }
        let options = CString::new(match &**kind {
            // Filling in the inode tables would only make the image larger.
            "ext4" => "noinit_itable",
            // The builder may itself run from a clone of this image.
            "xfs" => "nouuid",
            _ => options,
        })?;
        let mut flags = MountFlags::NOATIME | MountFlags::NOSUID;
        flags.set(MountFlags::RDONLY, device.is_read_only());
        mount(device.path(), point, kind, flags, &*options).map_err(|error| {
            let cause = match error {
                Errno::NODEV => "this machine's kernel has no driver for it".into(),
                Errno::INVAL => "it is damaged, or too new for this machine's kernel".into(),
                error => error.to_string(),
            };
            anyhow!("{name} ({kind}) cannot be mounted: {cause}")
        })
    }
}

impl Drop for MountedImage<'_> {
    fn drop(&mut self) {
        unmount(self.top(), UnmountFlags::DETACH).or_log("unmount the image");
    }
}

/// Links are followed as they would be inside the image.
fn open_dir(root: &Root, path: &Path) -> std::io::Result<File> {
    root.open_inside(path, OFlags::PATH | OFlags::DIRECTORY)
}
