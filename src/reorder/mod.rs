//! Lays the plans' pages side by side on the disk, so that replay reads them almost sequentially.
//!
//! `survey` finds where the pages lie today, and `layout` proposes a new order. A `donor` file
//! reserves one free region, and the kernel then gives the donor's blocks to the planned pages. Each
//! step is journalled, so a file is whole at every moment. Nothing here writes to a block device.
//!
//! The remaining risk is a disk that spoils a write. On xfs and btrfs, `sharing` checks the new
//! blocks before a file points at them. ext4 does not allow that, so `exchanging` keeps a `spare`
//! copy of each batch until it has been read back. `rescue` restores files from that copy, also
//! after a kill or a power cut, and `damage` tells the administrator.

pub(crate) mod advice;
pub mod batches;
mod checksum;
pub(crate) mod damage;
mod donor;
mod exchanging;
mod fitness;
mod job;
pub mod layout;
mod mover;
pub mod pinned;
mod rescue;
mod sharing;
pub mod spare;
mod survey;
mod writable;

use anyhow::{Context, Result, bail, ensure};
use damage::SpoiltWrites;
use engine::boot::runtime::is_recording;
use engine::setup::Setup;
use engine::store::{self, Writer};
use engine::workload::Workload;
use job::VolumeJob;
use layout::Estimate;
use linux::Host;
use linux::logging::OrLog;
use linux::mounts::volume::{Volume, Volumes};
use model::plan::Plan;
use model::plan::path::FilePath;
use model::units::Bytes;
pub(crate) use mover::OnProgress;
use spare::SpareState;
use std::sync::Arc;
use std::time::Instant;
pub(crate) use writable::Unmovable;

#[derive(Clone, Copy)]
pub(crate) struct ReorderOptions {
    pub dry_run: bool,
    pub force: bool,
    /// After this time, the run ends at the next point where what it has moved so far is a gain.
    pub deadline: Option<Instant>,
}

/// What happened on one file system.
pub(crate) struct VolumeResult {
    pub mount_point: FilePath,
    pub now: Estimate,
    /// The estimate for the layout after the move: the proposed one in a dry run, and otherwise the
    /// real one.
    pub after: Estimate,
    pub bytes_to_move: Bytes,
    /// The space that the move uses up for good, because snapshots or other files keep old blocks.
    pub extra_bytes: Bytes,
    pub is_worthwhile: bool,
    pub moved_bytes: Bytes,
    pub left: Vec<(FilePath, Unmovable)>,
}

/// One result for each file system that holds planned pages. An error there says why it is unfit.
pub(crate) fn reorder(
    setup: &Setup,
    options: ReorderOptions,
    progress: OnProgress,
) -> Result<Vec<Result<VolumeResult>>> {
    let host = &setup.host;
    ensure!(
        options.dry_run || !is_recording(&setup.runtime_dir),
        "a boot is being recorded, and would learn our reads: wait, or run `bootprefetch finish`"
    );
    let volumes = Volumes::scan(host)?;
    let plans = load_plans(host)?;
    let mut results = Vec::new();
    for volume in planned_volumes(&volumes, plans.iter().map(|(_, plan)| plan)) {
        let fit = fitness::check(host, volume).and_then(|method| {
            // A dry run does not object to an intact spare copy, because a real run would recover
            // it first.
            damage::leftover(host, volume, !options.dry_run)
                .map_or(Ok(method), |left| bail!("{left}"))
        });
        let fit = fit.with_context(|| format!("{} cannot be reordered", volume.point));
        results.push(match fit {
            Ok(method) => {
                let job =
                    VolumeJob { setup, volumes: &volumes, volume, plans: &plans, method, options };
                let result = job.run(progress);
                if let Some(spoilt) = result.as_ref().err().and_then(|error| error.downcast_ref()) {
                    store_damage(host, spoilt);
                }
                Ok(result?)
            }
            Err(refusal) => Err(refusal),
        });
    }
    Ok(results)
}

/// Finishes the check of each batch that a kill or a power cut interrupted. It fails if the disk
/// had spoilt a file, even if that has been restored.
pub(crate) fn recover(host: &Host) -> Result<()> {
    let (mut spoilt, mut result) = (SpoiltWrites(Vec::new()), Ok(()));
    for volume in Volumes::scan(host)?.iter() {
        let mut recover = || {
            // A copy that cannot be used is named by `doctor`, and keeps its mount from a reorder.
            let found = damage::find_spare(host, volume).or_log("read a spare copy");
            let Some(SpareState::Unchecked(spare)) = found else { return Ok(()) };
            let damage = rescue::finish_check(host, &spare)?;
            let is_whole = damage.iter().all(|file| file.outcome.is_ok());
            spoilt.0.extend(damage);
            if is_whole { spare.remove() } else { Ok(()) }
        };
        let point = &volume.point;
        result = result.and(recover().with_context(|| format!("cannot check a move on {point}")));
    }
    if spoilt.0.is_empty() {
        return result;
    }
    result.unwrap_or_else(|error| log::warn!("{error:#}"));
    store_damage(host, &spoilt);
    bail!("an earlier reorder has left files that do not pass its check:{}", spoilt.listing())
}

fn store_damage(host: &Host, spoilt: &SpoiltWrites) {
    let stored = Writer::lock(&host.root).and_then(|writer| Ok(spoilt.store(&host.root, &writer)?));
    stored.unwrap_or_else(|error| log::warn!("the damage cannot be stored: {error:#}"));
}

/// The boot's first, then that of later work, then the applications', the most launched first.
fn load_plans(host: &Host) -> Result<Vec<(Workload, Plan)>> {
    let mut apps = crate::apps::load(&host.root)?.apps;
    apps.sort_by_key(|app| std::cmp::Reverse(app.launches));
    let apps = apps.into_iter().map(|app| Workload::App(app.name));
    let commands = store::named_plans(&host.root).into_iter().map(Workload::Command);
    let mut plans = Vec::new();
    for workload in [Workload::Boot, Workload::Later].into_iter().chain(apps).chain(commands) {
        if let Some((plan, _)) = store::load_plan(&host.root, &workload)? {
            plans.push((workload, plan));
        }
    }
    let place = host.root.outside(Workload::Boot.plan());
    ensure!(
        !plans.is_empty(),
        "there is no plan yet at {}: a recorded boot makes one",
        place.display()
    );
    Ok(plans)
}

/// One mount of each file system that has planned pages.
fn planned_volumes<'a, 'p>(
    volumes: &'a Volumes,
    plans: impl Iterator<Item = &'p Plan>,
) -> Vec<&'a Arc<Volume>> {
    let files = plans.flat_map(|plan| &plan.files).filter(|file| !file.spans.is_empty());
    let mut planned: Vec<_> = files.filter_map(|file| volumes.holding(&file.path)).collect();
    planned.sort_by_key(|volume| (volume.number, &volume.point));
    planned.dedup_by_key(|volume| volume.number);
    planned.sort_by_key(|volume| &volume.point);
    planned
}

#[cfg(test)]
mod tests;
