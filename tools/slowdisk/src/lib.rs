//! A block device with the read timing of a slow disk, at native CPU speed.
//!
//! An image is served through FUSE, which holds each reply back until the model says it is due,
//! and a loop device with direct I/O sits on top. Writes complete at once, as into a write cache.
//!
//! ```no_run
//! use slowdisk::{Image, DiskModel, SlowDisk};
//! # fn main() -> anyhow::Result<()> {
//! slowdisk::private_mounts()?;
//! let disk = SlowDisk::attach(Image::overlay("root.img".as_ref())?, DiskModel::Hdd)?;
//! let mount = disk.mount("/mnt".as_ref())?;
//! std::fs::read(mount.path().join("etc/passwd"))?;
//! println!("{} requests", disk.counters().requests);
//! mount.unmount()?; // The next mount is cold.
//! # Ok(()) }
//! ```

mod disk;
mod faults;
mod fuse;
mod image;
mod loopdev;
mod model;
mod mount;
mod power;
mod server;
mod snapshot;
mod timing;

pub use disk::{DiskOptions, SlowDisk};
pub use faults::WriteFault;
pub use image::Image;
pub use model::DiskModel;
pub use mount::{MountedDevice, claim, private_mounts};
pub use power::WriteLog;
pub use server::{LoggedRead, ReadCounters};
