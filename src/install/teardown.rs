//! `uninstall`: removes the files and what was learned, and rebuilds the initramfs.

use super::generator::{self, Generator};
use super::output::{announce, relay, say, shown};
use super::rebuild::Rebuild;
use super::transaction::InstallTransaction;
use super::{InstallOptions, attach, boot_files, files};
use anyhow::{Context, Result};
use engine::settings;
use engine::store::{EARLY_PLAN, STATE, VENDOR_PLAN};
use linux::files::root::Root;
use linux::logging::OrLog;
use linux::sys::deferral::DeferredSignals;
use std::io::ErrorKind;
use std::path::Path;

/// What bootprefetch wrote by itself.
const LEARNED: [&str; 2] = [STATE, EARLY_PLAN];
/// What an administrator or a vendor put there. `install` writes neither.
const USER_FILES: [&str; 2] = [settings::PATH, VENDOR_PLAN];
/// Directories that `install` or a boot may have made. They are removed if they are empty.
const DIRS: [&str; 8] = [
    "/etc/bootprefetch",
    "/etc/systemd/system-preset",
    "/etc/systemd/system/multi-user.target.wants",
    "/etc/systemd/system/sysinit.target.wants",
    "/usr/lib/bootprefetch",
    "/usr/libexec/bootprefetch",
    "/usr/libexec",
    "/usr/lib/dracut/modules.d/50bootprefetch",
];

/// With `purge`, the settings and the vendor plan are removed too.
pub(crate) fn uninstall(
    root_dir: &Path,
    runtime_dir: &Path,
    options: InstallOptions,
    purge: bool,
) -> Result<()> {
    let root = Root::open(root_dir)?;
    root.require_openat2()?;
    let mut changes = files::to_remove(&root)?;
    let is_installed = !changes.is_empty();
    let installed_sum = generator::sha256(&root, files::BOOT_PROGRAM).ok();
    let generator = Generator::detect(&root).filter(|_| !options.no_rebuild);
    // An installed system is rebuilt in any case, since not every image can be found or listed.
    let rebuild = match generator {
        Some(generator) if is_installed || is_in_any_image(&root, generator) => {
            Rebuild::plan(&root, generator)
        }
        _ => Rebuild::default(),
    };
    let services = attach::attached(&root);
    changes.extend(services.iter().flat_map(|service| service.to_remove(&root)));
    let is_running = !changes.is_empty() && root.is_managed_by_systemd();
    let transaction = InstallTransaction { changes, rebuild };

    let _deferred = DeferredSignals::new()?;
    if is_running {
        // This comes first, or the recorder and the merge at shutdown would write the state again.
        systemctl(&root, options, &["stop", "bootprefetch*.service"]);
    }
    if root.has_first_process() && root.exists(files::RC) && !options.dry_run {
        root.run(files::RC, &["end"], &[]).or_log("end the recordings");
    }
    transaction.run(&root, options)?;
    let had_state = remove_state(&root, options, purge)?;
    if is_running {
        systemctl(&root, options, &["daemon-reload"]);
    }
    if !options.dry_run {
        for service in &services {
            service.remove_drop_in_dir(&root);
        }
        for dir in DIRS {
            root.remove_dir(dir.as_ref()).or_log(format_args!("remove {dir}"));
        }
        // `--runtime-dir` can be any directory, so it is removed only if it has our name.
        if is_running && runtime_dir.ends_with("bootprefetch") && runtime_dir.exists() {
            remove(&root, &std::path::absolute(runtime_dir)?)?;
        }
    }

    for image in boot_files::images(&root) {
        if let (Some(generator), Some(reason)) =
            (generator, transaction.rebuild.why_left_alone(&image))
            && let Ok(Some(sum)) = generator.sha256_in_image(&root, &image)
        {
            // Our own hooks check that the unit is enabled. Another build's may not.
            let effect = if installed_sum.as_ref() == Some(&sum) {
                "no longer starts"
            } else {
                "may still start unless the kernel command line has bootprefetch.enable=0"
            };
            say(format_args!(
                "Note: {} keeps a copy of the binary, which {effect}. It is left alone, because {reason}.",
                shown(&image)
            ));
        }
    }
    print_what_stays(&root, purge);
    if transaction.is_empty() && !had_state {
        say("Not installed; nothing to change.");
    } else if !options.dry_run {
        say("Uninstalled.");
    }
    Ok(())
}

fn is_in_any_image(root: &Root, generator: Generator) -> bool {
    boot_files::images(root).iter().any(|image| generator.holds_binary(root, image))
}

/// Returns whether there was anything to remove.
fn remove_state(root: &Root, options: InstallOptions, purge: bool) -> Result<bool> {
    let mut paths = LEARNED.to_vec();
    if purge {
        paths.extend(USER_FILES);
    }
    paths.retain(|path| root.exists(path));
    for path in &paths {
        announce(options, "remove", path);
        if !options.dry_run {
            remove(root, path.as_ref())?;
        }
    }
    Ok(!paths.is_empty())
}

fn print_what_stays(root: &Root, purge: bool) {
    for path in USER_FILES {
        if !purge && root.exists(path) {
            say(format_args!("Keeping {path}, which is yours; --purge removes it too."));
        }
    }
    if files::is_packaged(root) {
        say("The files under /usr belong to a package, and go when it is removed.");
    }
}

/// systemctl prints its own errors, and none of them is a reason to stay installed.
fn systemctl(root: &Root, options: InstallOptions, args: &[&str]) {
    announce(options, "run", format_args!("systemctl {}", args.join(" ")));
    if !options.dry_run
        && let Some(output) = root.run("systemctl", args, &[]).or_log("run systemctl")
    {
        relay(&output);
    }
}

fn remove(root: &Root, path: &Path) -> Result<()> {
    let is_dir = root.symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir());
    match root.remove_all(path) {
        // It is a mount point, which can be emptied but not removed.
        Err(error) if is_dir && error.kind() == ErrorKind::ResourceBusy => Ok(()),
        result => result.with_context(|| format!("cannot remove {}", root.outside(path).display())),
    }
}
