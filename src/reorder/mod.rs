//! Lays the plans' pages side by side on the disk, so that replay reads them almost sequentially.
//!
//! `survey` finds where the pages lie today, and `layout` proposes a new order. A `donor` file
//! reserves one free region, and ext4 then exchanges the donor's blocks with those of the planned
//! pages. The kernel copies each page and swaps its block in one journalled step, so a file is
//! whole at every moment. Nothing here writes to a block device.
//!
//! The remaining risk is a disk that spoils a write. So `mover` keeps a `spare` copy of each batch
//! until the batch has been read back and checked. `rescue` restores files from that copy, also
//! after a kill or a power cut, and `damage` tells the administrator.

pub mod batches;
mod checksum;
pub(crate) mod damage;
mod donor;
mod fitness;
pub mod layout;
mod mover;
pub mod pinned;
mod rescue;
pub mod spare;
mod survey;
mod writable;

use anyhow::{Context, Result, bail, ensure};
use damage::SpoiltWrites;
use donor::Donor;
use engine::boot::runtime::is_recording;
use engine::planner;
use engine::replay::strategy;
use engine::setup::Setup;
use engine::store::{self, REGIONS, Regions, Writer};
use engine::workload::Workload;
use layout::{Estimate, Proposal, estimate};
use linux::Host;
use linux::files::lookup::Resolver;
use linux::kernel::fanotify::Group;
use linux::logging::OrLog;
use linux::mounts::volume::{Volume, Volumes};
use model::plan::Plan;
use model::plan::pages::PageSet;
use model::plan::path::FilePath;
use model::units::Bytes;
use mover::Mover;
pub(crate) use mover::OnProgress;
use spare::SpareState;
use std::sync::Arc;
use std::time::Instant;
use survey::Survey;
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
        let fit = fitness::check(host, volume).and_then(|()| {
            // A dry run does not object to an intact spare copy, because a real run would recover
            // it first.
            damage::leftover(host, volume, !options.dry_run).map_or(Ok(()), |left| bail!("{left}"))
        });
        let fit = fit.with_context(|| format!("{} cannot be reordered", volume.point));
        results.push(match fit {
            Ok(()) => {
                let result = reorder_volume(setup, &volumes, volume, &plans, options, progress);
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
    let can_hold_execs = options.dry_run || Group::can_hold_execs();
    let survey = Survey::of(setup, volumes, volume, plans, can_hold_execs);
    let proposal = Proposal::new(&survey.pieces, &regions, file_system, &model);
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

    let pieces = &survey.pieces;
    let spare_bytes = batches::max_moved(pieces, &proposal, survey.files.len());
    let donor = Donor::reserve(host, volume, result.bytes_to_move, spare_bytes)?;
    let address_of = |slot| donor.address_of(slot);
    let proposal = proposal.placed_at(pieces, address_of, &model);
    let may_move = proposal.is_worthwhile() || options.force;
    ensure!(
        may_move || proposal.resumes(),
        "the free space on {} is in too many pieces to gain anything: free some more",
        volume.point
    );
    let whole: Vec<_> = survey.files.iter().map(|file| file.checked_whole().bytes()).collect();
    let new_region = donor.device_pages();
    // A run without a time limit leaves holes if it is killed. Its region is therefore recorded
    // only at the end, and after a kill everything is moved again.
    let (batches, in_order) = match options.deadline {
        Some(_) => (batches::limited(pieces, &proposal, &whole, &address_of, &model), &new_region),
        None => (batches::unlimited(pieces, &proposal, &whole), &PageSet::default()),
    };
    if batches.is_empty() || !may_move {
        layout::finish_run(&mut regions, file_system, &PageSet::default());
        writer.save(REGIONS, &regions)?;
        return Ok(VolumeResult { is_worthwhile: false, after: proposal.after, ..result });
    }
    layout::begin_run(&mut regions, file_system, pieces, &proposal.moves, in_order);
    writer.save(REGIONS, &regions)?;
    let mut mover = Mover::new(host, volume, donor, options.deadline);
    let is_finished = mover.run(&survey, batches, progress);
    result.moved_bytes = mover.moved.bytes();
    result.left.append(&mut mover.left);
    drop(mover);
    let relocated = plans.iter().try_for_each(|(workload, _)| {
        planner::relocate(&Setup { workload: workload.clone(), ..setup.clone() }, &writer, volumes)
    });
    // The move's error comes first, since it may name a damaged file.
    if is_finished? {
        layout::finish_run(&mut regions, file_system, &new_region);
        writer.save(REGIONS, &regions)?;
    }
    relocated?;
    result.after =
        estimate(Survey::of(setup, volumes, volume, plans, can_hold_execs).pieces, &model);
    Ok(result)
}

#[cfg(test)]
mod tests;
