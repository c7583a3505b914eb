//! The file systems that an image can have.

use super::edit;
use anyhow::{Result, ensure};
use slowdisk::Image;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

const SIZE: u64 = 4 << 30;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum FileSystem {
    Ext4,
    Xfs,
    Btrfs,
    /// btrfs with every file compressed by zstd
    BtrfsZstd,
    F2fs,
}

impl FileSystem {
    pub fn name(self) -> &'static str {
        match self {
            Self::BtrfsZstd => "btrfs-zstd",
            _ => self.kind(),
        }
    }

    /// Its type, as `mount` and `mkfs` know it.
    fn kind(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
            Self::Btrfs | Self::BtrfsZstd => "btrfs",
            Self::F2fs => "f2fs",
        }
    }

    /// Fails unless this machine's kernel has the driver, or can load it.
    pub fn check(self) -> Result<()> {
        let kind = self.kind();
        let loaded = fs::read_to_string("/proc/filesystems")?;
        let has_module = || kit::run(Command::new("modprobe").args(["-n", kind])).is_ok();
        ensure!(
            loaded.split_whitespace().any(|known| known == kind) || has_module(),
            "this machine's kernel cannot mount {kind}"
        );
        Ok(())
    }

    /// Makes `image`, with the defaults of `mkfs` and a copy of the directory `tree`.
    pub(super) fn pack(self, tree: &Path, image: &Path) -> Result<()> {
        File::create(image)?.set_len(SIZE)?;
        let mut mkfs = Command::new(format!("mkfs.{}", self.kind()));
        if self == Self::Ext4 {
            mkfs.args(["-E", "lazy_itable_init=0,lazy_journal_init=0", "-d"]).arg(tree);
            return kit::run(mkfs.arg("-q").arg(image)).map(drop);
        }
        kit::run(mkfs.arg("-q").arg(image))?;
        let copy = |root: &Path| {
            if self == Self::BtrfsZstd {
                // New files inherit the property, so no mount needs an option.
                let mut property = Command::new("btrfs");
                kit::run(
                    property.args(["property", "set"]).arg(root).args(["compression", "zstd"]),
                )?;
            }
            kit::run(Command::new("cp").arg("-aT").arg(tree).arg(root)).map(drop)
        };
        edit(&Image::writable(image)?, copy).map(drop)
    }
}
