//! Finds out, for each layer of the storage stack, whether it encrypts or might do so.

use super::disk::{Device, node_name};
use super::stack::Stack;
use crate::files::root::Root;
use crate::files::status::FileKey;
use crate::files::walk::Walker;
use crate::fs::{self, ext4::Superblock};
use crate::logging::OrLog;
use crate::mounts::encryption::Secrecy;
use crate::sys::device_mapper;
use model::plan::path::FilePath;
use rustix::fs::OFlags;
use std::os::fd::{AsFd, BorrowedFd};

/// The kind of a layer that we cannot name.
pub(super) const OUT_OF_SIGHT: &str = "unknown";

impl Stack<'_> {
    /// The secrecy that a device adds to those that it lies on. Only the device mapper can add any:
    /// md and bcache store what they are given.
    pub(super) fn secrecy_of_mapping(&self, dir: &str) -> Secrecy {
        if self.host.kernel.sys.text(&format!("{dir}/dm/name")).is_none() {
            return Secrecy::default();
        }
        let control = self.host.kernel.dev.open("mapper/control", OFlags::RDONLY);
        let asked = control.or_log("open the device mapper").zip(self.number_at(dir));
        let types = asked.and_then(|(control, number)| {
            device_mapper::target_types(&control, number).or_log("ask the device mapper")
        });
        types.map_or(Secrecy::unknown("dm"), |types| {
            Secrecy::spread_over(types.iter().map(|kind| Secrecy::of_mapper_target(kind)))
        })
    }

    /// The secrecy of a device under which we can see nothing. Unless it is hardware, a program
    /// serves it, and that program may be decrypting. Examples are qemu-nbd, ZFS, and gocryptfs
    /// under a loop device.
    pub(super) fn secrecy_of_disk(&self, dir: &str) -> Secrecy {
        let sys = &self.host.kernel.sys;
        if sys.open(&format!("{dir}/device"), OFlags::PATH).is_ok() {
            return Secrecy::default();
        }
        let Some(path) = self.path_behind_loop(dir) else {
            let name = node_name(&self.host.kernel, dir).unwrap_or_default();
            return Secrecy::unknown(name.trim_end_matches(|c: char| c.is_ascii_digit()));
        };
        match self.deepest_mount_above(&path).filter(|at| !fs::is_disk_backed(&at.kind)) {
            Some(holder) => Secrecy::unknown(&holder.kind),
            None => Secrecy::unknown(OUT_OF_SIGHT),
        }
    }

    /// The secrecy of an image file on `device`. fscrypt may encrypt that one file even if the
    /// device is plain.
    pub(super) fn secrecy_of_image(
        &self,
        path: &FilePath,
        key: Option<FileKey>,
        device: &Device,
    ) -> Secrecy {
        let status_from = |top: BorrowedFd, path: &FilePath| {
            let status = Walker::starting_at(top, self.host, self.mounts).follow(path)?.status;
            status.filter(|status| key.is_none_or(|key| key == status.key()))
        };
        let status = match self.under_root(path) {
            Some(inside) => status_from(self.host.root.as_fd(), &inside),
            None => Root::open("/".as_ref()).ok().and_then(|top| status_from(top.as_fd(), path)),
        };
        let own = match status {
            Some(status) if status.encrypted => Secrecy::encrypted(),
            None if self.allows_fscrypt(device) => Secrecy::unknown("fscrypt"),
            _ => Secrecy::default(),
        };
        own.above(device.secrecy.clone())
    }

    fn allows_fscrypt(&self, device: &Device) -> bool {
        let is = |kind| self.host.kernel.sys.names(&format!("fs/{kind}")).contains(&device.node);
        let superblock =
            || Superblock::read(&device.open(&self.host.kernel, OFlags::empty()).ok()?);
        is("f2fs") || (is("ext4") && superblock().is_none_or(|found| found.features.encryption))
    }
}
