//! The programs that build an initramfs: which one a system uses, and how to drive it.

use super::tree::Tree;
use anyhow::{Context, Result, ensure};
use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq)]
pub enum Generator {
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

/// A program and its arguments.
pub struct Invocation(&'static str, Vec<OsString>);

impl Invocation {
    fn new(program: &'static str, args: &[&str]) -> Self {
        Self(program, args.iter().map(OsString::from).collect())
    }

    pub fn run(&self, tree: &Tree) -> Result<()> {
        let status = tree.command(self.0).args(&self.1).status();
        let status = status.with_context(|| format!("cannot start `{self}`"))?;
        ensure!(status.success(), "`{self}` failed ({status})");
        Ok(())
    }
}

impl fmt::Display for Invocation {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.0)?;
        self.1.iter().try_for_each(|arg| write!(out, " {}", arg.display()))
    }
}

impl Generator {
    /// dracut is often installed as a tool beside the generator in charge, so it comes late.
    pub fn detect(tree: &Tree) -> Option<Self> {
        let mkinitcpio = tree.has_program("mkinitcpio");
        let candidates = [
            (Self::Mkinitcpio, mkinitcpio && has_presets(tree)),
            (
                Self::InitramfsTools,
                tree.has_program("update-initramfs") && tree.has_program("mkinitramfs"),
            ),
            (Self::Dracut, tree.has_program("dracut")),
            (Self::Mkinitcpio, mkinitcpio),
        ];
        candidates.into_iter().find_map(|(generator, found)| found.then_some(generator))
    }

    /// What rebuilds the initramfs of every kernel. Nothing, if the system has none yet.
    pub fn rebuild(self, tree: &Tree) -> Vec<Invocation> {
        let images = images(tree);
        match self {
            Self::InitramfsTools if !images.is_empty() => {
                vec![Invocation::new("update-initramfs", &["-u", "-k", "all"])]
            }
            Self::Mkinitcpio if has_presets(tree) => vec![Invocation::new("mkinitcpio", &["-P"])],
            Self::Dracut if !images.is_empty() || has_unified_images(tree) => {
                // Left to itself, dracut may not pick Debian's names.
                let named = images.iter().filter_map(|image| {
                    let image = image.to_str()?;
                    let version = image.strip_prefix("/boot/initrd.img-")?;
                    Some(Invocation::new("dracut", &["--quiet", "--force", image, version]))
                });
                let named: Vec<_> = named.collect();
                let all = Invocation::new("dracut", &["--quiet", "--force", "--regenerate-all"]);
                if named.is_empty() { vec![all] } else { named }
            }
            _ => Vec::new(),
        }
    }

    /// The SHA-256 that our hook noted for the binary in `image`, if there is one.
    pub fn copy_in(self, tree: &Tree, image: &Path) -> Result<Option<String>> {
        let lister = match self {
            Self::InitramfsTools => "lsinitramfs",
            Self::Dracut => "lsinitrd",
            Self::Mkinitcpio => "lsinitcpio",
        };
        let listing = output(tree, lister, image)?;
        let noted = listing.lines().find_map(|line| line.split_once("lib/bootprefetch/sha256-"));
        Ok(noted.map(|(_, sum)| sum.trim().to_owned()))
    }
}

pub fn sha256(tree: &Tree, file: &str) -> Result<String> {
    Ok(output(tree, "sha256sum", Path::new(file))?.chars().take(64).collect())
}

fn output(tree: &Tree, program: &str, file: &Path) -> Result<String> {
    let shown = format!("`{program} {}`", file.display());
    let output = tree.command(program).arg(file).output();
    let output = output.with_context(|| format!("cannot start {shown}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{shown} failed: {}", complaint.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The initramfs images that ordinary boots use, without links, backups, rescue and kdump images.
pub fn images(tree: &Tree) -> Vec<PathBuf> {
    let is_image = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let named = name.starts_with("initrd.img-")
            || name.starts_with("initrd-")
            || name.starts_with("initramfs-") && name.ends_with(".img");
        let spare = ["rescue", "kdump", "dpkg"].iter().any(|word| name.contains(word))
            || [".bak", ".new", ".old", "-dkms", ".sig", ".tmp"]
                .iter()
                .any(|end| name.ends_with(end));
        named && !spare && tree.entry(path).symlink_metadata().is_ok_and(|found| found.is_file())
    };
    tree.list("/boot").into_iter().filter(is_image).collect()
}

fn has_presets(tree: &Tree) -> bool {
    let is_preset = |path: &PathBuf| path.extension().is_some_and(|end| end == "preset");
    tree.list("/etc/mkinitcpio.d").iter().any(is_preset)
}

/// Whether the boot loader keeps images in places of its own, where `images` does not look.
fn has_unified_images(tree: &Tree) -> bool {
    ["/boot", "/efi", "/boot/efi"].iter().any(|partition| {
        ["EFI/Linux", "loader/entries"]
            .iter()
            .any(|dir| !tree.list(format!("{partition}/{dir}")).is_empty())
    })
}
