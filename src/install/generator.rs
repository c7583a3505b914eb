//! The programs that build an initramfs: which one a system uses, and how to list its images.

use super::repack::UnpackedInitramfs;
use super::unified;
use anyhow::{Result, ensure};
use linux::files::root::Root;
use std::fmt;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Generator {
    InitramfsTools,
    Dracut,
    Mkinitcpio,
}

impl fmt::Display for Generator {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::InitramfsTools => "initramfs-tools",
            Self::Dracut => "dracut",
            Self::Mkinitcpio => "mkinitcpio",
        })
    }
}

impl Generator {
    /// dracut is often installed beside the generator that is in use, so it is tried late.
    pub(crate) fn detect(root: &Root) -> Option<Self> {
        let has_mkinitcpio = root.has_program("mkinitcpio");
        if has_mkinitcpio && has_mkinitcpio_presets(root) {
            Some(Self::Mkinitcpio)
        } else if root.has_program("update-initramfs")
            && root.has_program("mkinitramfs")
            && !is_wrapper_of_dracut(root)
        {
            Some(Self::InitramfsTools)
        } else if root.has_program("dracut") {
            Some(Self::Dracut)
        } else if has_mkinitcpio {
            Some(Self::Mkinitcpio)
        } else {
            None
        }
    }

    /// What to check if the generator succeeds, but leaves our hook out.
    pub(crate) fn advice_if_left_out(self) -> &'static str {
        match self {
            Self::InitramfsTools => {
                "Check that /boot is writable, and update_initramfs in /etc/initramfs-tools/update-initramfs.conf."
            }
            Self::Dracut => "Check dracutmodules and omit_dracutmodules in /etc/dracut.conf.d.",
            Self::Mkinitcpio => {
                "A preset that names its own configuration skips drop-ins: \
                 add `HOOKS+=(bootprefetch)` to the end of /etc/mkinitcpio.conf, and run `mkinitcpio -P`."
            }
        }
    }

    /// Whether `image` holds any build of our program.
    pub(crate) fn holds_binary(self, root: &Root, image: &Path) -> bool {
        matches!(self.sha256_in_image(root, image), Ok(Some(_)))
    }

    /// The SHA-256 of our binary in `image`, which our hook puts into a file name there.
    pub(crate) fn sha256_in_image(self, root: &Root, image: &Path) -> Result<Option<String>> {
        let lister = match self {
            Self::InitramfsTools => "lsinitramfs",
            Self::Dracut => "lsinitrd",
            Self::Mkinitcpio => "lsinitcpio",
        };
        let listing = if root.is_foreign() {
            UnpackedInitramfs::read(root, image)?.names()?.join("\n")
        } else if unified::is_unified(image) {
            let copy = unified::initramfs_of(root, image)?;
            let path = format!("/proc/{}/fd/{}", std::process::id(), copy.as_raw_fd());
            output(root, lister, Path::new(&path))?
        } else {
            output(root, lister, image)?
        };
        let marker = listing.lines().find_map(|line| line.split_once("lib/bootprefetch/sha256-"));
        Ok(marker.map(|(_, sum)| sum.trim().to_owned()))
    }
}

pub(crate) fn sha256(root: &Root, file: &str) -> Result<String> {
    let sum = root.filter("sha256sum", &[], &root.read_file(file)?)?;
    Ok(String::from_utf8_lossy(&sum).chars().take(64).collect())
}

fn output(root: &Root, program: &str, file: &Path) -> Result<String> {
    let output = root.run(program, &[file], &[])?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`{program} {}` failed: {}", file.display(), stderr.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// On an ostree system the initramfs is part of the commit, and only a new commit can change it.
pub(crate) fn is_ostree(root: &Root) -> bool {
    root.exists("/run/ostree-booted")
}

/// Ubuntu's dracut brings an `update-initramfs` of its own, and leaves `mkinitramfs` installed.
pub(crate) fn is_wrapper_of_dracut(root: &Root) -> bool {
    let script = root.read_file("/usr/sbin/update-initramfs").unwrap_or_default();
    let script = String::from_utf8_lossy(&script);
    let mut words = script
        .lines()
        .flat_map(|line| line.split('#').next().unwrap_or_default().split_whitespace());
    root.has_program("dracut") && words.any(|word| word == "dracut")
}

pub(crate) fn has_mkinitcpio_presets(root: &Root) -> bool {
    let is_preset =
        |path: &PathBuf| path.extension().is_some_and(|extension| extension == "preset");
    root.list("/etc/mkinitcpio.d").iter().any(is_preset)
}
