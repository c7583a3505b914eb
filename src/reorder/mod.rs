//! Lays the plans' pages side by side, through ext4's own exchange of extents.
//!
//! The kernel copies each page and swaps its block in one journalled step, so a file is whole at
//! every moment. Nothing here writes to a block device, or changes a byte of any file.

mod checksum;
mod fitness;
pub mod layout;
mod mover;
mod survey;
mod writable;

use crate::boot::runtime::is_recording;
use crate::host::Host;
use crate::host::fanotify::Group;
use crate::host::lookup::Resolver;
use crate::host::volume::{Volume, Volumes};
use crate::logging::OrLog;
use crate::plan::Plan;
use crate::plan::pages::PageSet;
use crate::plan::path::FilePath;
use crate::replay::strategy;
use crate::session::{Setup, publish};
use crate::store::{self, REGIONS, Workload, Writer};
use crate::units::Bytes;
use anyhow::{Context, Result, ensure};
use layout::{Estimate, Piece, Proposal, Regions, estimate};
use mover::Mover;
pub(crate) use mover::OnProgress;
use std::sync::Arc;
use std::time::Instant;
use survey::Survey;
pub(crate) use writable::Unmovable;

#[derive(Clone, Copy)]
pub(crate) struct ReorderOptions {
    pub dry_run: bool,
    pub force: bool,
    /// No new batch of files is begun after this.
    pub deadline: Option<Instant>,
}

/// What happened on one file system.
pub(crate) struct VolumeResult {
    pub mount_point: FilePath,
    pub now: Estimate,
    /// What a move would give, or what it gave.
    pub after: Estimate,
    pub bytes_to_move: Bytes,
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
    for volume in planned_volumes(&volumes, &plans) {
        let fit = fitness::check(host, volume);
        let fit = fit.with_context(|| format!("{} cannot be reordered", volume.point));
        results.push(match fit {
            Ok(()) => Ok(reorder_volume(setup, &volumes, volume, &plans, options, progress)?),
            Err(refusal) => Err(refusal),
        });
    }
    Ok(results)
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
    let place = host.root.outside(&Workload::Boot.plan());
    ensure!(
        !plans.is_empty(),
        "there is no plan yet at {}: a recorded boot makes one",
        place.display()
    );
    Ok(plans)
}

/// One mount of each file system.
fn planned_volumes<'a>(volumes: &'a Volumes, plans: &[(Workload, Plan)]) -> Vec<&'a Arc<Volume>> {
    let files =
        plans.iter().flat_map(|(_, plan)| &plan.files).filter(|file| !file.spans.is_empty());
    let mut planned: Vec<_> = files.filter_map(|file| volumes.holding(&file.path)).collect();
    planned.sort_by_key(|volume| (volume.number, &volume.point));
    planned.dedup_by_key(|volume| volume.number);
    planned.sort_by_key(|volume| &volume.point);
    planned
}

fn reorder_volume(
    setup: &Setup,
    volumes: &Volumes,
    volume: &Arc<Volume>,
    plans: &[(Workload, Plan)],
    options: ReorderOptions,
    progress: OnProgress,
) -> Result<VolumeResult> {
    let host = &setup.host;
    let writer = if options.dry_run { None } else { Some(Writer::lock(&host.root)?) };
    if let Some(writer) = &writer {
        writer.announce_reorder().or_log("announce the reorder");
    }
    let model = strategy::choose(volume, &setup.settings, &plans[0].1).model;
    let file_system = Resolver::new(host).file_system(volume)?;
    let mut regions: Regions = store::load_or_restart(&host.root, REGIONS)?;
    let region = regions.0.entry(file_system).or_default();
    let can_hold_execs = options.dry_run || Group::can_hold_execs();
    let survey = Survey::of(setup, volumes, volume, plans, can_hold_execs);
    // Under a time limit, moving everything again might never be finished.
    let proposal = Proposal::new(&survey.pieces, region, &model, options.deadline.is_none());
    let mut result = VolumeResult {
        mount_point: volume.point.clone(),
        now: proposal.now,
        after: proposal.after,
        bytes_to_move: proposal.pages.bytes(),
        is_worthwhile: proposal.is_worthwhile(),
        moved_bytes: Bytes::ZERO,
        left: survey.left.clone(),
    };
    let Some(writer) = writer else { return Ok(result) };
    if proposal.moves.is_empty() || !(result.is_worthwhile || options.force) {
        return Ok(result);
    }

    let mut mover = Mover::new(host, volume, result.bytes_to_move)?;
    let proposal = proposal.placed_at(&survey.pieces, |slot| mover.address_of(slot), &model);
    ensure!(
        proposal.is_worthwhile() || options.force,
        "the free space on {} is in too many pieces to gain anything: free some more",
        volume.point
    );
    // Blocks of an earlier region that hold no planned page may belong to any file by now.
    let planned: PageSet = survey.pieces.iter().map(Piece::device_pages).collect();
    *region = region.intersection(&planned).union(&mover.device_pages());
    // Saved before the move, so that the next run continues one that was killed.
    writer.save(REGIONS, &regions)?;
    let moved = mover.run(&survey, &proposal, options.deadline, progress);
    result.moved_bytes = mover.moved.bytes();
    result.left.append(&mut mover.left);
    drop(mover);
    for (workload, _) in plans {
        publish::relocate(
            &Setup { workload: workload.clone(), ..setup.clone() },
            &writer,
            volumes,
        )?;
    }
    moved?;
    result.after =
        estimate(Survey::of(setup, volumes, volume, plans, can_hold_execs).pieces, &model);
    Ok(result)
}
