//! `uninstall`.

use super::Options;
use super::files;
use super::generator::{self, Generator};
use super::job::{Job, announce, say};
use super::tree::Tree;
use crate::settings;
use crate::store::{EARLY_PLAN, STATE, VENDOR_PLAN};
use anyhow::{Context, Result};
use std::fs;
use std::path::Path;

/// What bootprefetch wrote by itself.
const LEARNED: [&str; 2] = [STATE, EARLY_PLAN];
/// What a person put there. `install` writes neither.
const HANDMADE: [&str; 2] = [settings::PATH, VENDOR_PLAN];
/// Directories that `install` or a boot may have made. They go if they are empty.
const DIRS: [&str; 6] = [
    "/etc/bootprefetch",
    "/etc/systemd/system-preset",
    "/etc/systemd/system/multi-user.target.wants",
    "/etc/systemd/system/sysinit.target.wants",
    "/usr/lib/bootprefetch",
    "/usr/lib/dracut/modules.d/50bootprefetch",
];

/// With `purge`, the settings and the vendor plan go too.
pub fn uninstall(root: &Path, runtime_dir: &Path, options: Options, purge: bool) -> Result<()> {
    let tree = Tree::open(root)?;
    let mut job = Job { changes: files::to_remove(&tree), rebuild: Vec::new() };
    if let Some(generator) = Generator::detect(&tree).filter(|_| !options.no_rebuild)
        && needs_rebuild(&tree, generator, !job.changes.is_empty())
    {
        job.rebuild = generator.rebuild(&tree);
    }
    let live = tree.is_own() && tree.has("/run/systemd/system") && !job.changes.is_empty();
    if live {
        // First, or the recorder and the merge at shutdown would write the state anew.
        systemctl(&tree, options, &["stop", "bootprefetch*.service"]);
    }
    job.run(&tree, options)?;

    let doomed = LEARNED.iter().chain(HANDMADE.iter().filter(|_| purge));
    let doomed: Vec<_> = doomed.filter(|path| tree.has(path)).collect();
    for path in &doomed {
        announce(options, "remove", path);
        if !options.dry_run {
            remove(&tree.entry(path))?;
        }
    }
    if live {
        systemctl(&tree, options, &["daemon-reload"]);
    }
    if !options.dry_run {
        for dir in DIRS {
            let _ = fs::remove_dir(tree.entry(dir));
        }
        // Only under our own name: `--runtime-dir` can be any directory.
        if live && runtime_dir.ends_with("bootprefetch") && runtime_dir.exists() {
            remove(runtime_dir)?;
        }
    }

    for path in HANDMADE.iter().filter(|path| !purge && tree.has(path)) {
        say(format_args!("Keeping {path}, which is yours; --purge removes it too."));
    }
    if files::is_packaged(&tree) {
        say("The files under /usr belong to a package, and go when it is removed.");
    }
    if job.is_empty() && doomed.is_empty() {
        say("Not installed; nothing to change.");
    } else if !options.dry_run {
        say("Uninstalled.");
    }
    Ok(())
}

/// An image that cannot be listed or found is presumed to hold a copy if we were `installed`.
fn needs_rebuild(tree: &Tree, generator: Generator, installed: bool) -> bool {
    let holds_copy = |image: &_| generator.copy_in(tree, image).is_ok_and(|copy| copy.is_some());
    installed || generator::images(tree).iter().any(|image| holds_copy(image.as_path()))
}

/// A failure is systemctl's to print, and no reason to stay installed.
fn systemctl(tree: &Tree, options: Options, args: &[&str]) {
    announce(options, "run", format_args!("systemctl {}", args.join(" ")));
    if !options.dry_run {
        let _ = tree.command("systemctl").args(args).status();
    }
}

fn remove(path: &Path) -> Result<()> {
    let is_dir = path.symlink_metadata().is_ok_and(|found| found.is_dir());
    match if is_dir { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
        // A mount point: emptied, which is all that can be done.
        Err(error) if is_dir && error.kind() == std::io::ErrorKind::ResourceBusy => Ok(()),
        outcome => outcome.with_context(|| format!("cannot remove {}", path.display())),
    }
}
