//! `install --learn`: boots copies of an image in a container, and leaves only their plan in it.
//!
//! The image itself is not touched until that has worked. The copies have no names and the mounts
//! are in a namespace of our own, so nothing is left behind however we end.

mod container;
mod copy;
mod rehearsal;

use crate::host::Host;
use crate::install::{self, InstallOptions, say};
use crate::plan::Plan;
use crate::plan::fleet::merge_fleet;
use crate::report::words::{count, size};
use crate::session::Setup;
use crate::session::transfer::{import, strip_homes};
use crate::settings::Settings;
use crate::store::Workload;
use anyhow::{Context, Result, anyhow};
use copy::{Image, Scratch, run};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

/// Boots differ a little, and a plan is the union of as many.
const REHEARSALS: usize = 3;

pub(crate) struct LearnOptions<'a> {
    pub unit: &'a str,
    pub with_home: bool,
    pub with_apps: bool,
    pub install: InstallOptions,
}

pub(crate) fn install_with_plan(
    path: &Path,
    runtime_dir: &Path,
    options: &LearnOptions,
) -> Result<()> {
    let image = Image::at(path)?;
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
    // Whoever reads an error knows nothing of where the copy was mounted.
    let as_image = |error: anyhow::Error| {
        let (copy, image) = (scratch.root.to_string_lossy(), path.to_string_lossy());
        anyhow!("{}; the image is as it was", format!("{error:#}").replace(&*copy, &image))
    };
    let mut plan = learn(&image, &scratch, options.unit).map_err(as_image)?;

    image.with_root(&scratch, |root| {
        let install = InstallOptions { brings_plan: true, ..options.install };
        install::install(root, install, options.with_apps)?;
        let setup = setup_for(root, &scratch, |_| {})?;
        if !options.with_home {
            let left_out = count(strip_homes(&mut plan, &setup.host.root)?, "name");
            say(format_args!("Left out {left_out} in home directories; --with-home keeps them."));
        }
        // This also drops the names of what the boots made.
        let plan = import(&setup, plan)?;
        let (bytes, files) = (size(plan.bytes()), count(plan.files_with_pages(), "file"));
        say(format_args!("The image's first boot will be prefetched: {bytes} of {files}."));
        Ok(())
    })
}

fn learn(image: &Image, scratch: &Scratch, unit: &str) -> Result<Plan> {
    say("Copying the image.");
    let master = image.copy()?;
    // A real boot loads our units too. Whatever `install` objects to, it does so here first.
    master.with_root(scratch, |root| {
        run(Command::new("/proc/self/exe").args(["install", "--no-rebuild", "--root"]).arg(root))
    })?;
    let mut plans = Vec::new();
    for number in 1..=REHEARSALS {
        say(format_args!("Boot {number} of {REHEARSALS}:"));
        plans.push(master.copy()?.with_root(scratch, |root| {
            let setup = setup_for(root, scratch, |settings| {
                (settings.frozen, settings.narrow, settings.measures_disks) = (false, false, false);
            })?;
            rehearsal::run(&setup, scratch, unit)
        })?);
    }
    merge_fleet(&plans, 1).context("the boots have too many phases")
}

fn setup_for(root: &Path, scratch: &Scratch, adjust: fn(&mut Settings)) -> Result<Setup> {
    let host = Arc::new(Host::open(root)?);
    let mut settings = Settings::load(&host.root)?;
    adjust(&mut settings);
    let (workload, runtime_dir) = (Workload::Boot, scratch.dir.clone());
    Ok(Setup { host, settings: Arc::new(settings), workload, runtime_dir })
}
