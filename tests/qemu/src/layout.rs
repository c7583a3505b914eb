//! Disk layouts. Each has a script in `guest/layouts/` with two functions: `prepare` runs in a
//! chroot before the product is installed, and `lay_out TREE DISK` moves the tree onto the disk.

use crate::image;
use anyhow::Result;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    Ext4,
    Xfs,
    F2fs,
    /// `/` and `/home` are subvolumes.
    Btrfs,
    SeparateUsr,
    /// `/` and `/var` are encrypted logical volumes.
    LuksOnLvm,
    /// ext4, made anew from the tree: inode numbers and block addresses differ from `Ext4`'s.
    ReadOnly,
    /// A squashfs under an overlay whose upper layer is on an ext4 partition.
    SquashfsOverlay,
    /// ext4 with labels, and Debian's policy enforced.
    Selinux,
    /// A deployment on composefs. The kernel argument that names it is in `/arguments`.
    Ostree,
}

impl Layout {
    pub(crate) fn script(self) -> Result<String> {
        let name = match self {
            Layout::Ext4 => "ext4",
            Layout::Xfs => "xfs",
            Layout::F2fs => "f2fs",
            Layout::Btrfs => "btrfs",
            Layout::SeparateUsr => "separate-usr",
            Layout::LuksOnLvm => "luks-on-lvm",
            Layout::ReadOnly => "read-only",
            Layout::SquashfsOverlay => "squashfs-overlay",
            Layout::Selinux => "selinux",
            Layout::Ostree => "ostree",
        };
        Ok(std::fs::read_to_string(image::asset(&format!("layouts/{name}.sh")))?)
    }

    /// The kernel arguments that find the root on `disk`.
    pub(crate) fn root_arguments(self, disk: &str) -> String {
        match self {
            Layout::Ext4 | Layout::Xfs | Layout::F2fs | Layout::ReadOnly => format!("root={disk}"),
            Layout::Selinux => {
                format!("root={disk} security=selinux audit=1 sysctl.kernel.printk_ratelimit=0")
            }
            Layout::Ostree => format!("root={disk} rw"),
            Layout::Btrfs => format!("root={disk} rootflags=subvol=@"),
            Layout::SeparateUsr | Layout::SquashfsOverlay => format!("root={disk}1"),
            Layout::LuksOnLvm => "root=/dev/mapper/root".into(),
        }
    }

    /// The host's kernel may lack the driver, and must not pick up the guest's volume group.
    pub(crate) fn is_made_in_a_guest(self) -> bool {
        matches!(self, Layout::F2fs | Layout::LuksOnLvm)
    }
}
