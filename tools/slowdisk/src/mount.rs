//! Mounts that are private, and really gone when unmounted.

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, unshare};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{MountPropagationFlags, UnmountFlags, mount_change, unmount};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

/// Gives the calling thread, and whatever it starts, a mount namespace of its own.
///
/// Call it before mounting: a copy of a mount in another namespace outlives the unmount, and
/// keeps the cache warm.
pub fn private_mounts() -> Result<()> {
    unshare(CloneFlags::CLONE_NEWNS).context("cannot make a mount namespace (root is needed)")?;
    Ok(mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)?)
}

/// Opens a block device exclusively. It is `BUSY` while mounted anywhere, or otherwise claimed.
pub fn claim(device: &Path) -> Result<File, Errno> {
    let flags = OFlags::RDWR | OFlags::EXCL | OFlags::CLOEXEC;
    rustix::fs::open(device, flags, Mode::empty()).map(File::from)
}

/// A mounted block device. Dropping it unmounts.
pub struct MountedDevice {
    device: PathBuf,
    dir: PathBuf,
    mounted: bool,
}

impl MountedDevice {
    /// Mounts `device` on `dir`, which is made if need be. `options` are mount(8)'s.
    pub fn new(device: &Path, dir: &Path, options: &str) -> Result<Self> {
        fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
        kit::run(Command::new("mount").args(["-n", "-o", options]).arg(device).arg(dir))?;
        Ok(Self { device: device.into(), dir: dir.into(), mounted: true })
    }

    pub fn path(&self) -> &Path {
        &self.dir
    }

    /// Returns when the file system is written out and its cache is gone. Fails if it is in use.
    pub fn unmount(mut self) -> Result<()> {
        self.release(UnmountFlags::empty())
    }

    fn release(&mut self, flags: UnmountFlags) -> Result<()> {
        unmount(&self.dir, flags)
            .with_context(|| format!("cannot unmount {}", self.dir.display()))?;
        self.mounted = false;
        // A container's copy of the mount goes a moment after the container does.
        let deadline = Instant::now() + Duration::from_secs(10);
        loop {
            match claim(&self.device) {
                Ok(_) => return Ok(()),
                Err(Errno::BUSY) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(5));
                }
                Err(error) => {
                    let device = self.device.display();
                    return Err(error).context(format!("{device} is still mounted elsewhere"));
                }
            }
        }
    }
}

impl Drop for MountedDevice {
    fn drop(&mut self) {
        if self.mounted {
            // A caller that needs to know of a failure calls `unmount`.
            let _ = self.release(UnmountFlags::DETACH);
        }
    }
}
