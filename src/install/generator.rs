//! The programs that build an initramfs: which one a system uses, and how to drive it.

use super::tree::Tree;
use super::{kernels, unified};
use anyhow::{Context, Result, ensure};
use std::ffi::OsString;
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

/// A command line that rebuilds one initramfs or all of them.
pub(crate) struct RebuildCommand {
    program: &'static str,
    args: Vec<OsString>,
}

impl RebuildCommand {
    fn new(program: &'static str, args: &[&str]) -> Self {
        Self { program, args: args.iter().map(OsString::from).collect() }
    }

    pub(crate) fn run(&self, tree: &Tree) -> Result<()> {
        let status = tree.command(self.program).args(&self.args).status();
        let status = status.with_context(|| format!("cannot start `{self}`"))?;
        ensure!(status.success(), "`{self}` failed ({status})");
        Ok(())
    }
}

impl fmt::Display for RebuildCommand {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.program)?;
        for arg in &self.args {
            write!(out, " {}", arg.display())?;
        }
        Ok(())
    }
}

impl Generator {
    /// dracut is often installed beside the generator that is in use, so it is tried late.
    pub(crate) fn detect(tree: &Tree) -> Option<Self> {
        let has_mkinitcpio = tree.has_program("mkinitcpio");
        if has_mkinitcpio && has_mkinitcpio_presets(tree) {
            Some(Self::Mkinitcpio)
        } else if tree.has_program("update-initramfs")
            && tree.has_program("mkinitramfs")
            && !is_wrapper_of_dracut(tree)
        {
            Some(Self::InitramfsTools)
        } else if tree.has_program("dracut") {
            Some(Self::Dracut)
        } else if has_mkinitcpio {
            Some(Self::Mkinitcpio)
        } else {
            None
        }
    }

    /// The commands that rebuild the initramfs of every kernel; none if there is no initramfs yet.
    pub(crate) fn rebuild_commands(self, tree: &Tree) -> Vec<RebuildCommand> {
        let images = plain_images(tree);
        match self {
            _ if is_ostree(tree) => Vec::new(),
            Self::InitramfsTools if !images.is_empty() => {
                vec![RebuildCommand::new("update-initramfs", &["-u", "-k", "all"])]
            }
            Self::Mkinitcpio if has_mkinitcpio_presets(tree) => {
                vec![RebuildCommand::new("mkinitcpio", &["-P"])]
            }
            Self::Dracut if !images.is_empty() || has_images_elsewhere(tree) => {
                dracut_commands(tree, &images)
            }
            _ => Vec::new(),
        }
    }

    /// What to check if the generator succeeds, but leaves our hook out.
    pub(crate) fn advice_if_left_out(self, tree: &Tree, image: &Path) -> &'static str {
        match self {
            _ if is_ostree(tree) => {
                "It is part of the ostree commit: build that with bootprefetch installed, \
                 or run `rpm-ostree initramfs --enable`."
            }
            Self::InitramfsTools | Self::Dracut if unified::is_unified(image) => {
                "Rebuild it with the tool that made it, such as `kernel-install add-all`."
            }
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

    /// The SHA-256 of our binary in `image`, which our hook puts into a file name there.
    pub(crate) fn sha256_in_image(self, tree: &Tree, image: &Path) -> Result<Option<String>> {
        let lister = match self {
            Self::InitramfsTools => "lsinitramfs",
            Self::Dracut => "lsinitrd",
            Self::Mkinitcpio => "lsinitcpio",
        };
        let listing = if unified::is_unified(image) {
            let copy = unified::initramfs_of(tree, image)?;
            let path = format!("/proc/{}/fd/{}", std::process::id(), copy.as_raw_fd());
            output(tree, lister, Path::new(&path))?
        } else {
            output(tree, lister, image)?
        };
        let marker = listing.lines().find_map(|line| line.split_once("lib/bootprefetch/sha256-"));
        Ok(marker.map(|(_, sum)| sum.trim().to_owned()))
    }
}

/// Debian's and Arch's images are named one by one, because `--regenerate-all` chooses other names.
fn dracut_commands(tree: &Tree, images: &[PathBuf]) -> Vec<RebuildCommand> {
    let kernels = kernels::installed(tree);
    let mut commands = Vec::new();
    for image in images.iter().filter_map(|image| image.to_str()) {
        let mut add = |flags: &[&str], release: &str| {
            let args = [&["--quiet", "--force"], flags, &[image, release]].concat();
            commands.push(RebuildCommand::new("dracut", &args));
        };
        if let Some(release) = image.strip_prefix("/boot/initrd.img-") {
            add(&[], release);
        }
        for kernel in &kernels {
            let Some(package) = &kernel.package else { continue };
            match image.strip_prefix(&format!("/boot/initramfs-{package}")) {
                Some(".img") => add(&[], &kernel.release),
                Some("-fallback.img") => add(&["--no-hostonly"], &kernel.release),
                _ => {}
            }
        }
    }
    if commands.is_empty() {
        commands.push(RebuildCommand::new("dracut", &["--quiet", "--force", "--regenerate-all"]));
    }
    commands
}

pub(crate) fn sha256(tree: &Tree, file: &str) -> Result<String> {
    Ok(output(tree, "sha256sum", Path::new(file))?.chars().take(64).collect())
}

fn output(tree: &Tree, program: &str, file: &Path) -> Result<String> {
    let command_line = format!("`{program} {}`", file.display());
    let output = tree.command(program).arg(file).output();
    let output = output.with_context(|| format!("cannot start {command_line}"))?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command_line} failed: {}", stderr.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The initramfs images that ordinary boots use, without links, backups, rescue and kdump images.
pub(crate) fn images(tree: &Tree) -> Vec<PathBuf> {
    if is_ostree(tree) {
        let modules = tree.list("/usr/lib/modules").into_iter();
        return modules
            .map(|dir| dir.join("initramfs.img"))
            .filter(|path| tree.has(path))
            .collect();
    }
    [plain_images(tree), unified::images(tree)].concat()
}

/// There the initramfs is part of the commit, and only a new commit can change it.
pub(crate) fn is_ostree(tree: &Tree) -> bool {
    tree.has("/run/ostree-booted")
}

/// Ubuntu's dracut brings an `update-initramfs` of its own, and leaves `mkinitramfs` installed.
fn is_wrapper_of_dracut(tree: &Tree) -> bool {
    let script = tree.read("/usr/sbin/update-initramfs").unwrap_or_default();
    let script = String::from_utf8_lossy(&script);
    let mut words = script
        .lines()
        .flat_map(|line| line.split('#').next().unwrap_or_default().split_whitespace());
    tree.has_program("dracut") && words.any(|word| word == "dracut")
}

fn plain_images(tree: &Tree) -> Vec<PathBuf> {
    let mut paths = tree.list("/boot");
    paths.retain(|path| {
        is_image_name(&path.file_name().unwrap_or_default().to_string_lossy())
            && tree.symlink_metadata(path).is_ok_and(|metadata| metadata.is_file())
    });
    paths
}

fn is_image_name(name: &str) -> bool {
    const SPECIAL_WORDS: [&str; 3] = ["rescue", "kdump", "dpkg"];
    const SPECIAL_SUFFIXES: [&str; 6] = [".bak", ".new", ".old", "-dkms", ".sig", ".tmp"];
    let is_initramfs = name.starts_with("initrd.img-")
        || name.starts_with("initrd-")
        || (name.starts_with("initramfs-") && name.ends_with(".img"));
    is_initramfs
        && !SPECIAL_WORDS.iter().any(|word| name.contains(word))
        && !SPECIAL_SUFFIXES.iter().any(|suffix| name.ends_with(suffix))
}

fn has_mkinitcpio_presets(tree: &Tree) -> bool {
    let is_preset =
        |path: &PathBuf| path.extension().is_some_and(|extension| extension == "preset");
    tree.list("/etc/mkinitcpio.d").iter().any(is_preset)
}

/// Whether the boot loader keeps images in places of its own, where `plain_images` does not look.
fn has_images_elsewhere(tree: &Tree) -> bool {
    unified::BOOT_PARTITIONS.iter().any(|partition| {
        ["EFI/Linux", "loader/entries"]
            .iter()
            .any(|dir| !tree.list(format!("{partition}/{dir}")).is_empty())
    })
}
