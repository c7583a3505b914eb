//! `install`: checks that the system is supported, writes the files and rebuilds the initramfs.

use super::files::{self, BINARY, BOOT_PROGRAM};
use super::generator::{self, Generator};
use super::init::Init;
use super::kernels::{self, KernelFlaw};
use super::output::{say, shown};
use super::rebuild::{OTHER_BUILD, REBUILD_BY_HAND, Rebuild};
use super::transaction::InstallTransaction;
use super::{
    InstallExtras, InstallOptions, boot_files, boot_program, obstacle_to_boot, reordering,
};
use anyhow::{Context, Result, bail, ensure};
use engine::store::MAX_FILE_SIZE;
use linux::files::editing::MIN_KERNEL;
use linux::files::elf::Elf;
use linux::files::root::{Root, open_regular, read_whole};
use linux::sys::deferral::DeferredSignals;
use model::plan::path::printable;
use rustix::fs::Mode;
use std::fs;
use std::path::{Path, PathBuf};

pub(crate) fn install(
    root_dir: &Path,
    options: InstallOptions,
    extras: &InstallExtras,
) -> Result<()> {
    let root = Root::open(root_dir)?;
    root.require_openat2()?;
    let binary = binary_for(&root, extras.binary.as_deref())?;
    let init = check_support(&root, &binary)?;
    ensure!(
        init == Init::Systemd || !extras.apps,
        "--apps needs systemd; under {init}, have `bootprefetch apps` started as a daemon"
    );
    check_kernels(&root)?;

    let generator = Generator::detect(&root);
    match generator {
        Some(generator) => say(format_args!("Found {init} and {generator}.")),
        None => say(format_args!(
            "Found {init} and no initramfs generator: it will start prefetch itself."
        )),
    }
    let rebuild_with = if options.no_rebuild { None } else { generator };
    let mut changes = files::to_install(&root, init, generator, binary)?;
    let rebuild = rebuild_with.map_or_else(Rebuild::default, |generator| {
        let mut rebuild = Rebuild::plan(&root, generator);
        let is_left_alone = |image: &PathBuf| rebuild.why_left_alone(image).is_some();
        if changes.is_empty() && outdated_images(&root, generator).iter().all(is_left_alone) {
            rebuild.cancel();
        }
        rebuild
    });
    // These are added last because they are not in the initramfs, and so need no rebuild.
    if extras.apps {
        changes.extend(files::to_enable_apps(&root));
    }
    if extras.reorder {
        changes.extend(reordering::to_enable(&root)?);
    }
    let transaction = InstallTransaction { changes, rebuild };
    let obstacle = obstacle_to_boot(root_dir);
    if let Some(obstacle) = &obstacle {
        say(format_args!("Warning: nothing will be prefetched as things are: {obstacle}."));
    }
    if transaction.is_empty() {
        say("Already installed; nothing to change.");
        return Ok(());
    }
    let _deferred = DeferredSignals::new()?;
    transaction.run(&root, options)?;
    if !options.dry_run {
        print_what_lags(&root, rebuild_with, &transaction.rebuild);
    }
    if !options.dry_run && !options.brings_plan && obstacle.is_none() {
        say("Installed. The next boot learns, and the ones after it are prefetched.");
        if init == Init::Systemd && !root.exists(files::APPS_ENABLED) {
            say("To speed up the launches of applications too, run `bootprefetch install --apps`.");
        }
    }
    Ok(())
}

/// A package's binary stays. So does a foreign system's, unless another is `given`.
fn binary_for(root: &Root, given: Option<&Path>) -> Result<Vec<u8>> {
    match given {
        _ if files::is_packaged(root) => read(root, BINARY),
        Some(path) => {
            let binary =
                open_regular(|flags| Ok(rustix::fs::open(path, flags, Mode::empty())?.into()))
                    .and_then(|file| read_whole(&file, MAX_FILE_SIZE))
                    .with_context(|| format!("cannot read {}", path.display()))?;
            let is_ours = boot_program::carried_by(&binary).is_some();
            ensure!(is_ours, "{} is no release build of bootprefetch", path.display());
            Ok(binary)
        }
        None if root.is_foreign() && root.is_file(BINARY) => read(root, BINARY),
        None => own_binary(),
    }
}

/// Only a system with no kernel that we can run on is refused.
fn check_kernels(root: &Root) -> Result<()> {
    let kernels = kernels::installed(root);
    ensure!(
        kernels.is_empty() || kernels.iter().any(|kernel| kernel.flaw != Some(KernelFlaw::TooOld)),
        "every kernel at {} is older than Linux {MIN_KERNEL}, which bootprefetch needs",
        root.path().display()
    );
    for kernel in kernels {
        if let Some(flaw) = kernel.flaw {
            say(format_args!("Note: the kernel {} {flaw}.", printable(kernel.release.as_bytes())));
        }
    }
    Ok(())
}

/// Names each initramfs that does not have the installed binary.
fn print_what_lags(root: &Root, rebuilt_with: Option<Generator>, rebuild: &Rebuild) {
    if let Some(generator) = rebuilt_with {
        for image in outdated_images(root, generator) {
            let name = shown(&image);
            match rebuild.why_left_alone(&image) {
                Some(reason) if generator.holds_binary(root, &image) => say(format_args!(
                    "Warning: {name} {OTHER_BUILD}. It is left alone, because {reason}. {REBUILD_BY_HAND}"
                )),
                Some(reason) => say(format_args!(
                    "Note: {name} is left alone, because {reason}. Prefetch works without it."
                )),
                None => say(format_args!(
                    "Note: this binary was not found in {name}, so prefetch may start later than it could. {}",
                    generator.advice_if_left_out()
                )),
            }
        }
    }
}

/// The images that are not known to hold the installed binary.
fn outdated_images(root: &Root, generator: Generator) -> Vec<PathBuf> {
    let mut images = boot_files::images(root);
    if !images.is_empty()
        && let Ok(installed) = generator::sha256(root, BOOT_PROGRAM)
    {
        images.retain(|image| {
            !matches!(generator.sha256_in_image(root, image), Ok(Some(sum)) if sum == installed)
        });
    }
    images
}

fn read(root: &Root, path: &str) -> Result<Vec<u8>> {
    root.read_file(path).with_context(|| format!("cannot read {}", root.outside(path).display()))
}

pub(crate) fn own_binary() -> Result<Vec<u8>> {
    if let Ok(binary) = fs::read("/proc/self/exe") {
        return Ok(binary);
    }
    // A bare chroot has no /proc.
    let path = own_path()?;
    fs::read(&path).with_context(|| format!("cannot read {}", path.display()))
}

/// Finds this program by `argv[0]` and `PATH`, as the shell did.
fn own_path() -> Result<PathBuf> {
    let name = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    if name.components().count() > 1 {
        return Ok(name);
    }
    let dirs = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&dirs).map(|dir| dir.join(&name)).find(|path| path.is_file());
    found.context("cannot find this program's own file: mount /proc, or run it by its full path")
}

/// Fails with the reason if `binary` cannot prefetch the boot of this system.
pub(crate) fn check_support(root: &Root, binary: &[u8]) -> Result<Init> {
    let place = root.path().display();
    ensure!(
        !root.exists("/etc/NIXOS"),
        "{place} is a NixOS system, whose boot only its own configuration can change"
    );
    ensure!(
        !generator::is_ostree(root) || files::is_packaged(root),
        "{place} is an ostree system, whose /usr is read-only: layer the RPM package instead"
    );
    let init = Init::detect(root)?;
    let ours = match Elf::parse(binary) {
        Some(elf) if elf.is_static() == Some(true) => elf,
        _ => bail!("the binary is not statically linked, so it cannot outlive an initramfs"),
    };
    ensure!(
        root.machine().is_none_or(|theirs| Some(theirs) == ours.machine()),
        "the system at {place} is for another kind of processor: name a bootprefetch that is built for it with --binary"
    );
    Ok(init)
}
