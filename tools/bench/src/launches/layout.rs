//! How the system lies on its one ext4 file system.

use anyhow::Result;
use std::path::{Path, PathBuf};
use std::process::Command;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum SystemLayout {
    Plain,
    /// LibreOffice is in a squashfs image, mounted through a loop device as snapd does
    Snap,
    /// The root is an overlay
    Overlay,
}

impl SystemLayout {
    /// Rearranges a plain system.
    pub fn convert(self, top: &Path) -> Result<()> {
        shell(
            top,
            match self {
                Self::Plain => "",
                Self::Snap => {
                    "mksquashfs usr/lib/libreoffice office.snap -quiet -comp lzo; rm -r usr/lib/libreoffice/*"
                }
                Self::Overlay => {
                    "mkdir .lower; mv * .lower; mv .lower lower; mkdir upper work root"
                }
            },
        )
    }

    /// Mounts the rest of the system, and returns its root.
    pub fn mount(self, top: &Path) -> Result<PathBuf> {
        shell(
            top,
            match self {
                Self::Plain => "",
                Self::Snap => "mount -o ro,loop office.snap usr/lib/libreoffice",
                Self::Overlay => {
                    "mount -t overlay -o lowerdir=$PWD/lower,upperdir=$PWD/upper,workdir=$PWD/work none root"
                }
            },
        )?;
        Ok(if self == Self::Overlay { top.join("root") } else { top.into() })
    }

    pub fn unmount(self, top: &Path) -> Result<()> {
        shell(
            top,
            match self {
                Self::Plain => "",
                Self::Snap => "umount usr/lib/libreoffice",
                Self::Overlay => "umount root",
            },
        )
    }
}

fn shell(dir: &Path, script: &str) -> Result<()> {
    kit::run(Command::new("sh").args(["-ec", script]).current_dir(dir)).map(drop)
}
