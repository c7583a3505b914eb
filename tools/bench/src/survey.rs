//! What the boot really needs, from one boot with readahead off.

use crate::boot::{BootRunner, TimedBoot};
use crate::context::mount_point;
use crate::storage::Storage;
use anyhow::{Result, ensure};
use slowdisk::{DiskModel, DiskOptions, Image, MountedDevice};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Prints the files with a page in the cache, each followed by a NUL. fincore escapes odd bytes
/// as `\xNN`, which printf undoes.
const LIST_CACHED: &str = r#"set -o pipefail
find . -xdev -path ./var/log -prune -o -type f -print0 | xargs -0 fincore -nr -o PAGES,FILE |
    sed -n 's/^[1-9][0-9]* //p' | xargs -d '\n' printf '%b\0' >"$0""#;

pub struct ImageSurvey {
    pub needed_bytes: u64,
    /// A NUL-separated list of the files read, relative to the root.
    pub files: PathBuf,
}

impl ImageSurvey {
    pub fn of(image: &Path) -> Result<Self> {
        let recipe = image.as_os_str().as_bytes();
        let files = kit::cached("desktop-files", recipe, |list| {
            let needed_bytes = survey(image, list)?;
            Ok(fs::write(image.with_extension("needed"), needed_bytes.to_string())?)
        })?;
        Ok(Self {
            needed_bytes: fs::read_to_string(image.with_extension("needed"))?.parse()?,
            files,
        })
    }
}

fn survey(image: &Path, list: &Path) -> Result<u64> {
    let storage = Storage::Modelled(DiskOptions { read_ahead_kb: 0, ..DiskModel::None.into() });
    let machine = BootRunner { storage, memory: None };
    let disk = machine.storage.load(&Image::overlay(image)?)?;
    // Without this option, ext4 reads 32 blocks of inodes for each one wanted.
    let mount = MountedDevice::new(disk.device(), &mount_point()?, "inode_readahead_blks=0")?;
    let logs = kit::cache_dir()?.join("desktop-logs");
    let measured = machine.boot_mounted(&disk, mount.path(), &TimedBoot::default(), &logs)?;
    kit::run(Command::new("bash").args(["-c", LIST_CACHED]).arg(list).current_dir(mount.path()))?;
    ensure!(list.metadata()?.len() > 1, "the boot left no file in the cache");
    mount.unmount()?;
    Ok(measured.bytes)
}
