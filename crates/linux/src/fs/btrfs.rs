//! btrfs. It can span several devices, and gives each subvolume a device number of its own.

use super::{FileSystem, PageMover};
use crate::kernel::Kernel;
use crate::storage::disk::Device;
use model::units::{Bytes, Pages};

/// The least readahead that btrfs sets for itself.
const MIN_READAHEAD: Bytes = Bytes::mib(4);

#[derive(Debug)]
pub(super) struct Btrfs;

impl FileSystem for Btrfs {
    fn mover(&self) -> Result<&'static dyn PageMover, &'static str> {
        Err("is not supported: it gives no say in where blocks go, and moving them unshares \
             snapshots")
    }

    fn own_readaround(&self, kernel: &Kernel, device: &Device) -> Option<Pages> {
        let setting = |dir| kernel.sys.number(&format!("{dir}/bdi/read_ahead_kb"));
        let kb = sysfs_dir(kernel, device).and_then(setting);
        Some(kb.map_or(MIN_READAHEAD, Bytes::kib).pages_floor())
    }

    fn members(&self, kernel: &Kernel, device: &Device) -> Vec<String> {
        sysfs_dir(kernel, device).map(|dir| members_in(kernel, &dir)).unwrap_or_default()
    }

    fn has_many_numbers(&self) -> bool {
        true
    }
}

/// The directory under `/sys` of the file system that `device` is part of.
fn sysfs_dir(kernel: &Kernel, device: &Device) -> Option<String> {
    let mut dirs = kernel.sys.names("fs/btrfs").into_iter().map(|id| format!("fs/btrfs/{id}"));
    dirs.find(|dir| members_in(kernel, dir).contains(&device.node))
}

fn members_in(kernel: &Kernel, dir: &str) -> Vec<String> {
    kernel.sys.names(&format!("{dir}/devices"))
}
