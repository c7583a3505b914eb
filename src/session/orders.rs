//! How the stored orders change between merges, and what they depend on.

use super::Setup;
use crate::history::{History, System};
use crate::host::volume::Volumes;
use crate::plan::orders::ReplayMode;
use crate::plan::path::FilePath;
use crate::plan::{Plan, digest};
use crate::settings;
use crate::store::{self, EARLY_PLAN, LARGEST_FILE, Workload, Writer};
use anyhow::{Result, ensure};

pub(super) fn system(setup: &Setup, volumes: &Volumes) -> System {
    let device = volumes.holding(&FilePath::root()).and_then(|volume| volume.device.as_ref());
    let settings = setup.host.root.read(settings::PATH, LARGEST_FILE).ok().flatten();
    System {
        root_disk: device.map_or(0, |device| digest(device.disk.identity.as_bytes())),
        settings: digest(&settings.unwrap_or_default()),
    }
}

/// Brings the stored plan's mode up to date. Its pages stay, so a frozen plan can take this too.
pub(super) fn reissue(setup: &Setup, writer: &Writer, history: &History) -> Result<()> {
    let early = (setup.workload == Workload::Boot).then(|| EARLY_PLAN.to_owned());
    for path in early.into_iter().chain([setup.workload.plan()]) {
        if let Some(mut plan) = store::load::<Plan>(&setup.host.root, &path)? {
            plan.next_boot.amend(history);
            writer.save(&path, &plan)?;
        }
    }
    Ok(())
}

/// Asks for this many control boots, in place of any that are left. Returns the next boot's mode.
pub fn arrange_controls(setup: &Setup, boots: u8) -> Result<ReplayMode> {
    let Setup { host, workload, .. } = setup;
    ensure!(
        host.root.exists(&workload.plan()),
        "there is no plan at {} to carry the next_boot: record a boot, or `import` a plan",
        host.root.outside(&workload.plan()).display()
    );
    let writer = Writer::lock(&host.root)?;
    let mut history: History = store::load_or_restart(&host.root, &workload.history())?;
    history.controls_wanted = boots;
    // The plan first: if it cannot be written, no request is left behind.
    reissue(setup, &writer, &history)?;
    writer.save(&workload.history(), &history)?;
    Ok(ReplayMode::after(&history))
}
