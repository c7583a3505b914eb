//! `install --learn`: boots copies of an image in a container, and leaves only their plan in it.
//!
//! The image itself is not touched until that has worked. The copies have no names and the mounts
//! are in a namespace of our own, so nothing is left behind however we end.

mod container;
mod copy;
mod rehearsal;

use crate::install::{self, InstallExtras, InstallOptions, UndoLog, say};
use crate::report::words::{count, size};
use anyhow::{Context, Result, anyhow, ensure};
use copy::{Scratch, SourceImage, run};
use engine::planner::import::import;
use engine::planner::privacy::remove_private_names;
use engine::settings::Settings;
use engine::setup::Setup;
use engine::store::{EARLY_PLAN, STATE};
use engine::workload::Workload;
use linux::Host;
use linux::files::root::Root;
use linux::mounts::fstab::Fstab;
use linux::sys::deferral::DeferredSignals;
use model::plan::Plan;
use model::plan::fleet::merge_fleet;
use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

/// Boots differ a little, so the plan is the union of this many.
const REHEARSALS: usize = 3;

pub(crate) struct LearnOptions<'a> {
    pub unit: &'a str,
    pub with_home: bool,
    pub extras: InstallExtras,
    pub install: InstallOptions,
}

pub(crate) fn install_with_plan(
    path: &Path,
    runtime_dir: &Path,
    options: &LearnOptions,
) -> Result<()> {
    let image = SourceImage::at(path)?;
    say(format_args!(
        "To learn, a copy of {} boots {REHEARSALS} times in a container with no network, until {} is up.",
        path.display(),
        options.unit
    ));
    image.check_needs()?;
    if options.install.dry_run {
        say("All of that is here. Nothing was changed.");
        return Ok(());
    }
    let scratch = Scratch::new(runtime_dir)?;
    // Errors name the image, because the user does not know where the copy was mounted.
    let as_image = |error: anyhow::Error| {
        let (copy, image) = (scratch.root.to_string_lossy(), path.to_string_lossy());
        anyhow!(format!("{error:#}").replace(&*copy, &image))
    };
    let plan = learn(&image, &scratch, options)
        .map_err(|error| anyhow!("{}; the image is as it was", as_image(error)))?;
    let _deferred = DeferredSignals::new()?;
    image.with_root(&scratch, |root| put_in(root, &scratch, plan, options)).map_err(as_image)
}

/// Installs and imports, or leaves every file as it was.
fn put_in(root_dir: &Path, scratch: &Scratch, plan: Plan, options: &LearnOptions) -> Result<()> {
    let (root, setup) = (Root::open(root_dir)?, setup_for(root_dir, scratch, |_| {})?);
    // The names of what the boots made must not stay, not even in the traces.
    let import_what_exists = || {
        let mut plan = plan.clone();
        plan.files.retain(|file| root.symlink_metadata(file.path.as_path()).is_ok());
        import(&setup, plan)
    };
    let mut undo_log = UndoLog::default();
    for path in [&*Workload::Boot.traces(), &Workload::Boot.plan(), EARLY_PLAN] {
        undo_log.remember(&root, path.as_ref()).context(path.to_owned())?;
    }
    // The plan goes first, because an install cannot be taken back once it has worked.
    let install = InstallOptions { brings_plan: true, ..options.install };
    let imported = import_what_exists().and_then(|plan| {
        install::install(root_dir, install, options.extras)?;
        Ok(plan)
    });
    let imported = imported.or_else(|error| {
        undo_log.undo(&root).with_context(|| format!("{error:#}; also"))?;
        Err(error)
    })?;
    let imported = import_what_exists().unwrap_or_else(|error| {
        log::warn!("{error:#}; the plan lacks bootprefetch's own files");
        imported
    });
    let (bytes, files) = (size(imported.bytes()), count(imported.files_with_pages(), "file"));
    say(format_args!("The image's first boot will be prefetched: {bytes} of {files}."));
    Ok(())
}

/// Files that we put under another partition's mount point would be hidden, and go stale.
fn check_partitions(root: &Root) -> Result<()> {
    let fstab = Fstab::of(root);
    for entry in ["/boot", "/usr", STATE].iter().filter_map(|path| fstab.holding(path)) {
        let point = entry.point.to_text();
        ensure!(
            !root.names(&point).is_empty(),
            "its fstab has {point} on a partition that was not found: mount all of the \
             partitions in one directory, and give that to --root"
        );
    }
    Ok(())
}

fn learn(image: &SourceImage, scratch: &Scratch, options: &LearnOptions) -> Result<Plan> {
    say("Copying the image.");
    let master = image.copy()?;
    // A real boot loads our own units too, so they are installed in the copy. That also shows any
    // error of `install` before the image is touched.
    master.with_root(scratch, |root| {
        check_partitions(&Root::open(root)?)?;
        run(Command::new("/proc/self/exe").args(["install", "--no-rebuild", "--root"]).arg(root))
    })?;
    let (mut plans, mut private) = (Vec::new(), BTreeSet::new());
    for number in 1..=REHEARSALS {
        say(format_args!("Boot {number} of {REHEARSALS}:"));
        plans.push(master.copy()?.with_root(scratch, |root| {
            let setup = setup_for(root, scratch, |settings| {
                (settings.frozen, settings.narrow) = (false, false);
                settings.learns_for_clones = true;
            })?;
            let mut plan = rehearsal::run(&setup, scratch, options.unit)?;
            // Only the copy knows the users and the owners that this boot has made.
            if !options.with_home {
                private.extend(remove_private_names(&mut plan, &setup.host, &setup.workload)?);
            }
            Ok(plan)
        })?);
    }
    if !options.with_home {
        let left_out = count(private.len(), "name");
        say(format_args!("Left out {left_out} of users' files; --with-home keeps them."));
    }
    merge_fleet(plans.len(), 1, |index| Ok(&plans[index]))
}

fn setup_for(root_dir: &Path, scratch: &Scratch, adjust: fn(&mut Settings)) -> Result<Setup> {
    let host = Arc::new(Host::open(root_dir)?);
    let mut settings = Settings::load(&host.root)?;
    adjust(&mut settings);
    Ok(Setup::new(host, settings, Workload::Boot, &scratch.dir))
}
