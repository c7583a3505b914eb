//! Reorders one file system: surveys it, decides whether a move pays, and makes it.

use super::batches::{self, MoveBatch};
use super::donor::Donor;
use super::exchanging::Exchanger;
use super::layout::{self, Proposal, estimate};
use super::mover::{Mover, OnProgress, move_all};
use super::sharing::Sharer;
use super::survey::{Survey, SurveyedFile};
use super::{ReorderOptions, VolumeResult};
use anyhow::{Context, Result, ensure};
use engine::planner;
use engine::replay::strategy;
use engine::setup::Setup;
use engine::store::{self, REGIONS, Regions, Writer};
use engine::workload::Workload;
use linux::files::lookup::Resolver;
use linux::fs::MoveMethod;
use linux::kernel::fanotify::Group;
use linux::logging::OrLog;
use linux::mounts::volume::{Volume, Volumes};
use model::plan::Plan;
use model::plan::cost::Model;
use model::plan::pages::PageSet;
use model::units::{Bytes, DiskAddr, Pages};
use std::sync::Arc;

pub(super) struct VolumeJob<'a> {
    pub setup: &'a Setup,
    pub volumes: &'a Volumes,
    pub volume: &'a Arc<Volume>,
    pub plans: &'a [(Workload, Plan)],
    pub method: MoveMethod,
    pub options: ReorderOptions,
}

impl<'a> VolumeJob<'a> {
    pub(super) fn run(&self, progress: OnProgress) -> Result<VolumeResult> {
        let &Self { setup, volume, method, options, .. } = self;
        let host = &setup.host;
        let writer = if options.dry_run { None } else { Some(Writer::lock(&host.root)?) };
        if let Some(writer) = &writer {
            writer.announce_reorder().or_log("announce the reorder");
        }
        let model = strategy::choose(volume, &setup.settings, &self.plans[0].1).model;
        let file_system = Resolver::new(host).file_system(volume)?;
        let mut regions: Regions = store::load_or_restart(&host.root, REGIONS)?;
        let survey = self.survey();
        let pieces = &survey.pieces;
        let propose = if options.force { Proposal::new } else { Proposal::by(method) };
        let proposal = propose(pieces, &regions, file_system, &model);
        let kept = proposal.moves.iter().filter(|&&index| survey.keeps_old_blocks[index]);
        let mut result = VolumeResult {
            mount_point: volume.point.clone(),
            now: proposal.now,
            after: proposal.after,
            bytes_to_move: proposal.pages.bytes(),
            extra_bytes: kept.map(|&index| pieces[index].pages.bytes()).sum(),
            is_worthwhile: proposal.is_worthwhile(),
            moved_bytes: Bytes::ZERO,
            left: survey.left.clone(),
        };
        let Some(writer) = writer else { return Ok(result) };
        if proposal.moves.is_empty() || !(result.is_worthwhile || options.force) {
            return Ok(result);
        }

        let spare_bytes = match method {
            MoveMethod::Exchange => batches::max_moved(pieces, &proposal, survey.files.len()),
            // We never take more than half of the free space for good.
            MoveMethod::Share | MoveMethod::ShareAnywhere => result.extra_bytes,
        };
        let donor = Donor::reserve(host, volume, method, result.bytes_to_move, spare_bytes)?;
        let unknown_start = layout::behind(pieces);
        let address_of =
            |slot: Pages| donor.address_of(slot).unwrap_or(unknown_start + slot.bytes());
        let proposal = proposal.placed_at(pieces, address_of, &model);
        let may_move = proposal.is_worthwhile() || options.force;
        ensure!(
            may_move || proposal.resumes(),
            "the free space on {} is in too many pieces to gain anything: free some more",
            volume.point
        );
        let mut batches = self.batches(&survey, &proposal, &address_of, &model);
        if batches.is_empty() || !may_move {
            layout::finish_run(&mut regions, file_system, &PageSet::default());
            writer.save(REGIONS, &regions)?;
            return Ok(VolumeResult { is_worthwhile: false, after: proposal.after, ..result });
        }
        // An exchange without a time limit leaves holes if it is killed. Its region is therefore
        // recorded only at the end, and after a kill everything is moved again.
        let reserved = donor.device_pages();
        let in_order = if self.goes_in_disk_order() { &PageSet::default() } else { &reserved };
        layout::begin_run(&mut regions, file_system, pieces, &proposal.moves, in_order);
        writer.save(REGIONS, &regions)?;

        if result.extra_bytes > Bytes::ZERO {
            let (point, extra) = (&volume.point, result.extra_bytes.as_mib());
            log::info!(
                "the move will use up to {extra} MiB more of {point}, where old blocks stay in use"
            );
        }
        let mut mover = self.mover(donor, &survey, &mut batches)?;
        let is_finished = move_all(&mut *mover, &survey, &batches, options.deadline, progress);
        let mut tally = std::mem::take(mover.tally());
        drop(mover);
        result.moved_bytes = tally.moved.bytes();
        result.left.append(&mut tally.left);
        let relocated = self.relocate_plans(&writer);
        // The move's error comes first, since it may name a damaged file.
        let is_finished = is_finished?;
        layout::finish_run(&mut regions, file_system, &reserved.union(&tally.placed_at));
        if !is_finished {
            regions.unfinished.insert(file_system);
        }
        writer.save(REGIONS, &regions)?;
        relocated?;
        result.after = estimate(self.survey().pieces, &model);
        Ok(result)
    }

    fn survey(&self) -> Survey {
        let needs_no_hold = self.options.dry_run || self.method != MoveMethod::Exchange;
        let can_hold_execs = needs_no_hold || Group::can_hold_execs();
        Survey::of(self.setup, self.volumes, self.volume, self.plans, self.method, can_hold_execs)
    }

    /// An exchange reads whole files, so it is much quicker if it takes them as they lie.
    fn goes_in_disk_order(&self) -> bool {
        self.method == MoveMethod::Exchange && self.options.deadline.is_none()
    }

    fn batches(
        &self,
        survey: &Survey,
        proposal: &Proposal,
        address_of: &dyn Fn(Pages) -> DiskAddr,
        model: &Model,
    ) -> Vec<MoveBatch> {
        let read_whole = |file: &SurveyedFile| match self.method {
            MoveMethod::Exchange => file.checked_whole().bytes(),
            MoveMethod::Share | MoveMethod::ShareAnywhere => Bytes::ZERO,
        };
        let (pieces, whole): (_, Vec<_>) =
            (&survey.pieces, survey.files.iter().map(read_whole).collect());
        match self.options.deadline {
            Some(_) => batches::limited(pieces, proposal, &whole, address_of, model),
            None if self.goes_in_disk_order() => batches::unlimited(pieces, proposal, &whole),
            None => batches::in_order(pieces, proposal, &whole),
        }
    }

    fn mover(
        &self,
        donor: Donor,
        survey: &Survey,
        batches: &mut [MoveBatch],
    ) -> Result<Box<dyn Mover + 'a>> {
        let host = &self.setup.host;
        if self.method != MoveMethod::Exchange {
            return Ok(Box::new(Sharer::new(host, self.volume, donor, survey)?));
        }
        donor.align(&survey.pieces, batches).context("cannot prepare the reserved space")?;
        Ok(Box::new(Exchanger::new(host, self.volume, donor)))
    }

    fn relocate_plans(&self, writer: &Writer) -> Result<()> {
        self.plans.iter().try_for_each(|(workload, _)| {
            let setup = Setup { workload: workload.clone(), ..self.setup.clone() };
            planner::relocate(&setup, writer, self.volumes)
        })
    }
}
