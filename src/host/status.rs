//! What `statx` says of a file.

use crate::plan::placement::Stamp;
use crate::units::Bytes;
use rustix::fs::{AtFlags, FileType, StatxAttributes, StatxFlags, statx};
use std::io;
use std::os::fd::AsFd;

/// Major and minor.
pub(crate) type DeviceNumber = (u32, u32);
/// A device and an inode, which tell a file from every other while the machine is up.
pub(crate) type FileKey = (DeviceNumber, u64);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Status {
    pub kind: FileType,
    pub number: DeviceNumber,
    pub mount_id: u64,
    pub stamp: Stamp,
    pub links: u32,
    pub owner: u32,
    pub encrypted: bool,
}

impl Status {
    pub(crate) fn of(file: impl AsFd) -> io::Result<Self> {
        let mask = StatxFlags::BASIC_STATS | StatxFlags::MNT_ID;
        let raw = statx(file, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, mask)?;
        let modified_ns =
            raw.stx_mtime.tv_sec.wrapping_mul(1_000_000_000) ^ i64::from(raw.stx_mtime.tv_nsec);
        Ok(Self {
            kind: FileType::from_raw_mode(raw.stx_mode.into()),
            number: (raw.stx_dev_major, raw.stx_dev_minor),
            mount_id: raw.stx_mnt_id,
            stamp: Stamp { inode: raw.stx_ino, size: Bytes(raw.stx_size), modified_ns },
            links: raw.stx_nlink,
            owner: raw.stx_uid,
            encrypted: raw.stx_attributes.contains(StatxAttributes::ENCRYPTED),
        })
    }

    pub(crate) fn key(&self) -> FileKey {
        (self.number, self.stamp.inode)
    }
}
