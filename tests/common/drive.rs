//! A fresh file system on a modelled disk.

use slowdisk::{DiskModel, DiskOptions, Image, MountedDevice, SlowDisk};
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::NamedTempFile;

const BYTES: u64 = 2 << 30;

pub struct Drive {
    mount: Option<MountedDevice>,
    pub disk: SlowDisk,
    pub model: DiskModel,
    /// As for mount(8).
    pub options: String,
    point: PathBuf,
    image: NamedTempFile,
}

impl Drive {
    /// Mounted, and as fast as memory until it is mounted again, so that filling it is quick.
    pub fn new(file_system: &str, model: DiskModel, point: &Path) -> Self {
        Self::made_with(file_system, &[], model, point)
    }

    /// The same with more arguments for mkfs.
    pub fn made_with(
        file_system: &str,
        arguments: &[&str],
        model: DiskModel,
        point: &Path,
    ) -> Self {
        let image = NamedTempFile::new().unwrap();
        image.as_file().set_len(BYTES).unwrap();
        let mut mkfs = Command::new(format!("mkfs.{file_system}"));
        if file_system == "ext4" {
            mkfs.args(["-b", "4096", "-E", "lazy_itable_init=0"]);
        }
        kit::run(mkfs.args(arguments).arg("-q").arg(image.path())).unwrap();
        // Without this, ext4 reads its bitmaps in the background and spoils the counts.
        let options = if file_system == "ext4" { "no_prefetch_block_bitmaps" } else { "defaults" };
        Self::mounted(image, options, model, point)
    }

    fn mounted(image: NamedTempFile, options: &str, model: DiskModel, point: &Path) -> Self {
        let logging = DiskOptions { log: true, ..model.into() };
        let disk = SlowDisk::attach(Image::writable(image.path()).unwrap(), logging).unwrap();
        disk.set_model(DiskModel::None);
        let mount = Some(MountedDevice::new(disk.device(), point, options).unwrap());
        Self { mount, disk, model, options: options.into(), point: point.into(), image }
    }

    /// A block-for-block copy of an ext4 drive, grown to twice the size and mounted in its place.
    pub fn grown_copy(&mut self) -> Self {
        self.unmount();
        let image = NamedTempFile::new().unwrap();
        kit::run(Command::new("cp").arg(self.image.path()).arg(image.path())).unwrap();
        image.as_file().set_len(2 * BYTES).unwrap();
        kit::run(Command::new("resize2fs").arg("-f").arg(image.path())).unwrap();
        Self::mounted(image, &self.options, self.model, &self.point)
    }

    pub fn unmount(&mut self) {
        self.disk.set_model(DiskModel::None);
        self.mount.take().into_iter().for_each(|mount| mount.unmount().unwrap());
    }

    /// Mounts it cold, with the disk's counters at zero.
    pub fn remount(&mut self) {
        self.unmount();
        self.mount =
            Some(MountedDevice::new(self.disk.device(), &self.point, &self.options).unwrap());
        self.disk.set_model(self.model);
        self.disk.reset();
    }
}
