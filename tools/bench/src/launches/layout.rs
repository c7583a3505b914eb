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
    /// The root is a squashfs image under an overlay
    Squashfs,
    /// The same, packed in the order that `show --mksquashfs` gives for Writer
    SortedSquashfs,
}

/// At the top of the system, for `SortedSquashfs`.
pub const ORDER: &str = "order";
const PACK: &str = "mkdir .tree; mv * .tree; touch .tree/order; cd .tree
    mksquashfs . ../root.squashfs -quiet -comp lzo -Xalgorithm lzo1x_1 -sort order
    cd ..; rm -r .tree; mkdir lower upper work root";
const OVERLAY: &str =
    "mount -t overlay -o lowerdir=$PWD/lower,upperdir=$PWD/upper,workdir=$PWD/work none root";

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
                Self::Squashfs | Self::SortedSquashfs => PACK,
            },
        )
    }

    /// Mounts the rest of the system, and returns its root.
    pub fn mount(self, top: &Path) -> Result<PathBuf> {
        match self {
            Self::Plain => {}
            Self::Snap => shell(top, "mount -o ro,loop office.snap usr/lib/libreoffice")?,
            Self::Overlay => shell(top, OVERLAY)?,
            Self::Squashfs | Self::SortedSquashfs => {
                shell(top, &format!("mount -o ro,loop root.squashfs lower; {OVERLAY}"))?;
            }
        }
        Ok(if matches!(self, Self::Plain | Self::Snap) { top.into() } else { top.join("root") })
    }

    pub fn unmount(self, top: &Path) -> Result<()> {
        shell(
            top,
            match self {
                Self::Plain => "",
                Self::Snap => "umount usr/lib/libreoffice",
                Self::Overlay => "umount root",
                Self::Squashfs | Self::SortedSquashfs => "umount root lower",
            },
        )
    }
}

fn shell(dir: &Path, script: &str) -> Result<()> {
    kit::run(Command::new("sh").args(["-ec", script]).current_dir(dir)).map(drop)
}
