//! Decides how each initramfs is brought up to date, and which ones must be left alone.
//!
//! A running system rebuilds with the commands of its own kernel update. Any other is repacked.
//! An initramfs that is left alone boots as before, and prefetch then starts from the real root.

use super::generator::{self, Generator};
use super::kernels::{self, InstalledKernel};
use super::output::{relay, shown};
use super::repack::UnpackedInitramfs;
use super::{boot_files, unified};
use anyhow::{Result, ensure};
use linux::files::root::Root;
use model::plan::path::printable;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// What `install` and `doctor` say of an image that holds another build and must be left alone.
pub(crate) const OTHER_BUILD: &str =
    "holds another build of bootprefetch, which may not be able to read the plan";
pub(crate) const REBUILD_BY_HAND: &str =
    "Rebuild it in the way that made it, for example by installing the kernel's package again.";

/// Debian's boot loaders and firmware get their copies of an initramfs from the scripts here.
const DEBIAN_HOOKS: &str = "/etc/initramfs/post-update.d";

#[derive(Default)]
pub(crate) struct Rebuild {
    pub commands: Vec<RebuildCommand>,
    pub to_repack: Vec<PathBuf>,
    /// The images that must not be touched, each with the reason.
    left_alone: Vec<(PathBuf, String)>,
}

impl Rebuild {
    pub(crate) fn plan(root: &Root, generator: Generator) -> Self {
        let (mut rebuild, images) = (Self::default(), boot_files::images(root));
        if generator::is_ostree(root) {
            let reason = "it is part of the ostree commit: build that with bootprefetch installed, \
                          or run `rpm-ostree initramfs --enable`";
            rebuild.leave(images, reason);
        } else if !root.is_running() {
            for image in images {
                match check_repack(root, &image) {
                    Ok(()) => rebuild.to_repack.push(image),
                    Err(error) => rebuild.leave(vec![image], &format!("{error:#}")),
                }
            }
        } else if let Some(signed) = boot_files::signed_file(root) {
            // Signing is often done by a hook of the package manager, which none of our commands
            // would run.
            let signed = shown(&signed);
            let reason = format!("{signed} is signed, so only a kernel update may replace it");
            rebuild.leave(images, &reason);
        } else {
            let unknown = rebuild.add_commands(root, generator, images);
            rebuild.leave(unknown, "the command that made it is not known");
        }
        rebuild
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.commands.is_empty() && self.to_repack.is_empty()
    }

    /// Drops the work, for when every image is already as it should be.
    pub(crate) fn cancel(&mut self) {
        self.commands.clear();
        self.to_repack.clear();
    }

    pub(crate) fn why_left_alone(&self, image: &Path) -> Option<&str> {
        self.left_alone.iter().find(|(path, _)| path == image).map(|(_, reason)| &**reason)
    }

    fn leave(&mut self, images: Vec<PathBuf>, reason: &str) {
        self.left_alone.extend(images.into_iter().map(|image| (image, reason.into())));
    }

    fn add(&mut self, program: &'static str, args: &[impl AsRef<OsStr>]) {
        self.commands.push(RebuildCommand { program, args: args.iter().map(Into::into).collect() });
    }

    /// Returns those of `images` that no command is known to write.
    fn add_commands(
        &mut self,
        root: &Root,
        generator: Generator,
        mut images: Vec<PathBuf>,
    ) -> Vec<PathBuf> {
        let (plain, kernels) = (boot_files::plain_images(root), kernels::installed(root));
        let mut written = Vec::new();
        match generator {
            Generator::Mkinitcpio if generator::has_mkinitcpio_presets(root) => {
                self.add("mkinitcpio", &["-P"]);
                written.clone_from(&images);
            }
            Generator::Mkinitcpio => {}
            Generator::Dracut if !generator::is_wrapper_of_dracut(root) => {
                for kernel in kernels.iter().filter(|kernel| kernel.file.is_some()) {
                    written.extend(self.add_dracut(root, kernel, &plain));
                }
            }
            _ if plain.is_empty() => {}
            Generator::InitramfsTools | Generator::Dracut => {
                self.add("update-initramfs", &["-u", "-k", "all"]);
                written = plain;
            }
        }
        for kernel in &kernels {
            let entry = boot_files::images_of_kernel_install(root, kernel);
            let Some(file) = kernel.file.as_ref().filter(|_| !entry.is_empty()) else { continue };
            let hook_does_it = written.contains(&debian_image(kernel).into())
                && root.exists(format!("{DEBIAN_HOOKS}/systemd-boot"));
            if !hook_does_it && !root.has_program("kernel-install") {
                continue;
            }
            if !hook_does_it {
                self.add("kernel-install", &["add", &kernel.release, file]);
            }
            written.extend(entry);
        }
        images.retain(|image| !written.contains(image));
        images
    }

    /// Returns the images that the commands write. `--regenerate-all` would choose other names,
    /// and would fail on the module directory that a removed kernel has left behind.
    fn add_dracut(
        &mut self,
        root: &Root,
        kernel: &InstalledKernel,
        plain: &[PathBuf],
    ) -> Vec<PathBuf> {
        let (release, debian) = (&kernel.release, debian_image(kernel));
        let mut names = vec![
            debian.clone(),
            format!("/boot/initramfs-{release}.img"),
            format!("/boot/initrd-{release}"),
        ];
        if let Some(package) = &kernel.package {
            names.extend(
                ["", "-fallback"].map(|kind| format!("/boot/initramfs-{package}{kind}.img")),
            );
        }
        names.retain(|name| plain.contains(&name.into()));
        for name in &names {
            // With `uefi=yes` in its settings, dracut would write a unified kernel image there.
            let is_unified = unified::describe(root, name.as_ref()).is_some();
            let mut args =
                vec!["--quiet", "--force", if is_unified { "--uefi" } else { "--no-uefi" }];
            args.extend(name.ends_with("-fallback.img").then_some("--no-hostonly"));
            self.add("dracut", &[&args[..], &[name, release]].concat());
            if *name == debian && !root.list(DEBIAN_HOOKS).is_empty() {
                self.add("run-parts", &["--arg", release, "--arg", name, DEBIAN_HOOKS]);
            }
        }
        names.into_iter().map(PathBuf::from).collect()
    }
}

fn debian_image(kernel: &InstalledKernel) -> String {
    format!("/boot/initrd.img-{}", kernel.release)
}

fn check_repack(root: &Root, image: &Path) -> Result<()> {
    ensure!(
        !unified::is_unified(image),
        "it is a unified kernel image of a system that is not running"
    );
    ensure!(!boot_files::is_checked_at_boot(root, image), "it is signed");
    UnpackedInitramfs::read(root, image).map(drop)
}

pub(crate) struct RebuildCommand {
    program: &'static str,
    args: Vec<OsString>,
}

impl RebuildCommand {
    pub(crate) fn run(&self, root: &Root) -> Result<()> {
        let output = root.run(self.program, &self.args, &[])?;
        relay(&output);
        ensure!(output.status.success(), "`{self}` failed ({})", output.status);
        Ok(())
    }
}

impl fmt::Display for RebuildCommand {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.program)?;
        for arg in &self.args {
            write!(out, " {}", printable(arg.as_bytes()))?;
        }
        Ok(())
    }
}
