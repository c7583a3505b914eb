//! What `statx` says of a file.

use model::plan::placement::Stamp;
use model::units::Bytes;
use rustix::fs::{AtFlags, FileType, StatxAttributes, StatxFlags, StatxTimestamp, statx};
use std::io;
use std::os::fd::AsFd;

/// Major and minor.
pub type DeviceNumber = (u32, u32);
/// A device and an inode, which tell a file from every other while the machine is up.
pub type FileKey = (DeviceNumber, u64);

#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub kind: FileType,
    pub number: DeviceNumber,
    pub mount_id: u64,
    pub stamp: Stamp,
    /// Nanoseconds since 1970. Some file systems do not keep it.
    pub born_ns: Option<i64>,
    pub changed_ns: i64,
    pub links: u32,
    pub owner: u32,
    pub encrypted: bool,
}

impl Status {
    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Self::at(file, b"", AtFlags::EMPTY_PATH)
    }

    pub fn at(dir: impl AsFd, name: &[u8], flags: AtFlags) -> io::Result<Self> {
        let mask = StatxFlags::BASIC_STATS | StatxFlags::MNT_ID | StatxFlags::BTIME;
        let raw = statx(dir, name, flags | AtFlags::STATX_DONT_SYNC, mask)?;
        let in_ns = |time: StatxTimestamp| nanoseconds(time.tv_sec, time.tv_nsec.into());
        let has_birth = raw.stx_mask & StatxFlags::BTIME.bits() != 0;
        let modified_ns =
            raw.stx_mtime.tv_sec.wrapping_mul(1_000_000_000) ^ i64::from(raw.stx_mtime.tv_nsec);
        Ok(Self {
            kind: FileType::from_raw_mode(raw.stx_mode.into()),
            number: (raw.stx_dev_major, raw.stx_dev_minor),
            mount_id: raw.stx_mnt_id,
            stamp: Stamp { inode: raw.stx_ino, size: Bytes(raw.stx_size), modified_ns },
            born_ns: has_birth.then(|| in_ns(raw.stx_btime)),
            changed_ns: in_ns(raw.stx_ctime),
            links: raw.stx_nlink,
            owner: raw.stx_uid,
            encrypted: raw.stx_attributes.contains(StatxAttributes::ENCRYPTED),
        })
    }

    pub fn key(&self) -> FileKey {
        (self.number, self.stamp.inode)
    }
}

pub fn nanoseconds(seconds: i64, rest: i64) -> i64 {
    seconds.saturating_mul(1_000_000_000).saturating_add(rest)
}
