//! `install`.

use super::Options;
use super::files::{self, BINARY};
use super::generator::{self, Generator};
use super::job::{Job, say};
use super::tree::Tree;
use crate::host::elf::Elf;
use anyhow::{Context, Result, bail, ensure};
use std::fs;
use std::path::{Path, PathBuf};

const SYSTEMD: [&str; 2] = ["/usr/lib/systemd/systemd", "/lib/systemd/systemd"];

pub fn install(root: &Path, options: Options, with_apps: bool) -> Result<()> {
    let tree = Tree::open(root)?;
    let binary =
        if files::is_packaged(&tree) { read(&tree.target(BINARY))? } else { own_binary()? };
    check_support(&tree, &binary)?;

    let generator = Generator::detect(&tree);
    match generator {
        Some(generator) => say(format_args!("Found systemd and {generator}.")),
        None => say("Found systemd and no initramfs generator: an early unit will start prefetch."),
    }
    let mut job = Job { changes: files::to_install(&tree, generator, binary), rebuild: Vec::new() };
    let rebuilder = generator.filter(|_| !options.no_rebuild);
    if let Some(generator) = rebuilder
        && (!job.changes.is_empty() || !outdated_images(&tree, generator).is_empty())
    {
        job.rebuild = generator.rebuild(&tree);
    }
    if with_apps {
        job.changes.extend(files::to_enable_apps(&tree));
    }
    if job.is_empty() {
        say("Already installed; nothing to change.");
        return Ok(());
    }
    job.run(&tree, options)?;
    if options.dry_run {
        return Ok(());
    }
    if let Some(generator) = rebuilder {
        for image in outdated_images(&tree, generator) {
            say(format_args!(
                "Note: this binary was not found in {}, so prefetch may start later than it could. {}",
                image.display(),
                why_left_out(generator)
            ));
        }
    }
    say("Installed. The next boot learns, and the ones after it are prefetched.");
    if !tree.has(files::APPS_ENABLED) {
        say("To speed up the launches of applications too, run `bootprefetch install --apps`.");
    }
    Ok(())
}

/// What keeps a generator that ran well from taking our hook.
pub fn why_left_out(generator: Generator) -> &'static str {
    match generator {
        Generator::InitramfsTools => {
            "Check that /boot is writable, and update_initramfs in /etc/initramfs-tools/update-initramfs.conf."
        }
        Generator::Dracut => "Check dracutmodules and omit_dracutmodules in /etc/dracut.conf.d.",
        Generator::Mkinitcpio => {
            "A preset that names its own configuration skips drop-ins: \
             add `HOOKS+=(bootprefetch)` to the end of /etc/mkinitcpio.conf, and run `mkinitcpio -P`."
        }
    }
}

/// The images that are not known to hold the installed binary.
fn outdated_images(tree: &Tree, generator: Generator) -> Vec<PathBuf> {
    let mut images = generator::images(tree);
    if !images.is_empty()
        && let Ok(installed) = generator::sha256(tree, BINARY)
    {
        images.retain(|image| {
            generator.copy_in(tree, image).ok().flatten().as_ref() != Some(&installed)
        });
    }
    images
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

pub fn own_binary() -> Result<Vec<u8>> {
    // A bare chroot has no /proc.
    fs::read("/proc/self/exe").or_else(|_| read(&own_path()?))
}

/// Finds this program as the shell did.
fn own_path() -> Result<PathBuf> {
    let name = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    if name.components().count() > 1 {
        return Ok(name);
    }
    let dirs = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&dirs).map(|dir| dir.join(&name)).find(|path| path.is_file());
    found.context("cannot find this program's own file: mount /proc, or run it by its full path")
}

pub fn check_support(tree: &Tree, binary: &[u8]) -> Result<()> {
    let root = tree.root().display();
    ensure!(
        !tree.has("/etc/NIXOS"),
        "{root} is a NixOS system, whose boot only its own configuration can change"
    );
    ensure!(
        !tree.has("/run/ostree-booted") || files::is_packaged(tree),
        "{root} is an ostree system, whose /usr is read-only: layer the RPM package instead"
    );
    let Some(systemd) = SYSTEMD.iter().map(|path| tree.target(path)).find(|path| path.is_file())
    else {
        bail!("the system at {root} has no systemd, which bootprefetch needs to follow a boot");
    };
    let ours = Elf::parse(binary).filter(|elf| elf.is_static() == Some(true));
    let ours =
        ours.context("the binary is not statically linked, so it cannot outlive an initramfs")?;
    let systemd = read(&systemd)?;
    ensure!(
        Elf::parse(&systemd).is_none_or(|theirs| theirs.machine() == ours.machine()),
        "the system at {root} is for another kind of processor: install with a bootprefetch built for it"
    );
    Ok(())
}
