//! The cached ext4 image of a system: Debian, one kernel, an initramfs generator, the product.

use crate::debian::{self, Architecture};
use crate::{GuestKernel, Layout, image};
use anyhow::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GuestGenerator {
    InitramfsTools,
    DracutWithSystemd,
    DracutWithoutSystemd,
    /// Debian has no mkinitcpio, so these two take the one on `PATH`.
    MkinitcpioWithBusybox,
    MkinitcpioWithSystemd,
    /// The kernel mounts the root itself, from an NVMe disk: Debian's has that driver built in.
    NoInitramfs,
}

#[derive(Clone)]
pub struct GuestSystem {
    pub kernel: GuestKernel,
    pub generator: GuestGenerator,
    pub layout: Layout,
    pub with_product: bool,
}

impl GuestSystem {
    /// The image, built if the cache has none for this system and this binary.
    pub fn image(&self) -> Result<PathBuf> {
        let base = base_image(self.kernel)?;
        let script = self.setup_script()?;
        let product = self.with_product.then(|| product(self.kernel.architecture())).transpose()?;
        let name =
            format!("guest-{}.img", product.as_ref().map_or("bare", |product| &product.hash));
        let recipe = format!("{}\n{script}", base.display());
        kit::cached(&name, recipe.as_bytes(), |disk| {
            image::copy(&base, disk)?;
            if matches!(
                self.generator,
                GuestGenerator::MkinitcpioWithBusybox | GuestGenerator::MkinitcpioWithSystemd
            ) {
                let prefix = kit::mkinitcpio_prefix()
                    .context("THIS TEST CANNOT RUN: there is no mkinitcpio on PATH")?;
                let copy = r#"cp "$1"/bin/*initcpio "$ROOT/usr/bin"; cp -r "$1/lib/initcpio" "$ROOT/usr/lib""#;
                image::mounted(disk, copy, &[&prefix])?;
            }
            image::chroot(disk, &script)?;
            let Some(product) = &product else {
                return image::chroot(disk, "update-initramfs -u").map(drop);
            };
            remove_images_of_other_binaries(&product.hash)?;
            image::put(disk, &product.path, "/tmp/bootprefetch")?;
            // In a chroot `install` would only repack the initramfs, which lacks the guest's drivers.
            let rebuild = match self.generator {
                GuestGenerator::InitramfsTools => "update-initramfs -u -k all",
                GuestGenerator::DracutWithSystemd | GuestGenerator::DracutWithoutSystemd => {
                    "for image in /boot/initrd.img-*; do dracut -qf $image ${image#*.img-}; done"
                }
                GuestGenerator::NoInitramfs => "",
                _ => "mkinitcpio -P",
            };
            let install = "/tmp/bootprefetch install --no-rebuild; rm /tmp/bootprefetch";
            image::chroot(disk, &format!("{install}\n{rebuild}")).map(drop)
        })
    }

    fn setup_script(&self) -> Result<String> {
        let functions = fs::read_to_string(image::asset("setup.sh"))?;
        let kernel = match self.kernel {
            GuestKernel::V6_1 => "keep_kernel 6.1",
            GuestKernel::V6_12 | GuestKernel::V6_12Generic => "keep_kernel 6.12",
            other if other.architecture() == Architecture::Amd64 => "",
            _ => "systemd-sysusers; ldconfig",
        };
        let generator = match self.generator {
            GuestGenerator::InitramfsTools => "use_initramfs_tools",
            GuestGenerator::DracutWithSystemd => {
                "use_dracut 'systemd systemd-initrd dracut-systemd'"
            }
            GuestGenerator::DracutWithoutSystemd => "use_dracut ''",
            GuestGenerator::MkinitcpioWithBusybox => "use_mkinitcpio 'base udev'",
            GuestGenerator::MkinitcpioWithSystemd => "use_mkinitcpio 'base systemd'",
            GuestGenerator::NoInitramfs => "use_no_initramfs",
        };
        let layout = self.layout.script()?;
        // Scenarios on the generic kernel install extras of their own.
        let tidy =
            if self.kernel == GuestKernel::V6_12Generic { "" } else { "rm -rf /var/cache/extras" };
        Ok(format!("{functions}\n{layout}\n{kernel}\n{generator}\nprepare\n{tidy}"))
    }
}

fn base_image(kernel: GuestKernel) -> Result<PathBuf> {
    let tar = debian::tar(kernel)?;
    let finish = fs::read_to_string(image::asset("finish-foreign.sh"))?;
    kit::cached("debian.img", format!("{tar:?} {finish}").as_bytes(), |disk| {
        image::create_empty(disk)?;
        kit::run(Command::new("mkfs.ext4").args(["-q", "-b", "4096"]).arg(disk))?;
        image::mounted(disk, r#"tar -xf "$1" -C "$ROOT" --numeric-owner"#, &[&tar])?;
        if kernel.architecture() != Architecture::Amd64 {
            image::mounted(disk, &finish, &[Path::new(kernel.architecture().emulator())])?;
        }
        Ok(())
    })
}

struct Product {
    path: PathBuf,
    hash: String,
}

fn product(architecture: Architecture) -> Result<Product> {
    let path = binary_for(architecture)?;
    let hash = blake3::hash(&fs::read(&path)?).to_hex()[..12].to_owned();
    Ok(Product { path, hash })
}

/// The release binary for guests of this architecture.
pub fn binary_for(architecture: Architecture) -> Result<PathBuf> {
    let variable = format!("BOOTPREFETCH_BINARY_{}", architecture.name().to_uppercase());
    Ok(match (architecture, std::env::var_os(variable)) {
        (Architecture::Amd64, _) => kit::release_binary()?,
        (_, Some(given)) => given.into(),
        (foreign, None) => {
            let mut cross = Command::new(kit::workspace().join("scripts/cross"));
            // Link-time optimisation would take minutes more.
            cross
                .env("CARGO_PROFILE_RELEASE_LTO", "false")
                .env("CARGO_PROFILE_RELEASE_CODEGEN_UNITS", "16");
            kit::run(cross.args([foreign.name(), "--binary"]))?.trim().into()
        }
    })
}

/// Every build of the product adds gigabytes to the cache. Recent images may still be in use.
fn remove_images_of_other_binaries(hash: &str) -> Result<()> {
    let is_old = |path: &Path| {
        let age = fs::metadata(path).and_then(|file| file.modified()).map(|time| time.elapsed());
        matches!(age, Ok(Ok(age)) if age > Duration::from_secs(1800))
    };
    for entry in fs::read_dir(kit::cache_dir()?)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let is_system = name.contains("-guest-") && name.ends_with(".img");
        if is_system && !name.contains(hash) && is_old(&entry.path()) {
            // Another test may be tidying up at the same moment.
            let _ = fs::remove_file(entry.path());
        }
    }
    Ok(())
}
