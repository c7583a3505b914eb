//! Gets a job's files ready to be read: their metadata, their look-ups and their addresses.

use super::engine::Engine;
use super::{Job, Shared};
use crate::history::Skip;
use crate::host::disk::DEFAULT_REQUEST_PAGES;
use crate::host::lookup::{Resolver, Status, vet};
use crate::host::volume::Volume;
use crate::plan::Placement;
use crate::plan::pages::{PAGE_BYTES, PageSet, pages_in, pieces};
use crate::plan::schedule::{Read, Shape};
use crate::plan::trace::FileKind;
use crate::sync::lock;
use crate::sys::fiemap;
use rustix::fs::OFlags;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

/// Files open at once for one disk. Several disks must fit under a limit of 1,024 descriptors.
pub const BATCH: usize = 96;

type Member = (usize, Arc<Volume>);

pub struct Files<'a> {
    pub shared: &'a Shared,
    pub job: &'a Job,
    pub engine: Engine,
}

impl Files<'_> {
    /// Starts reading the blocks that the look-ups will need. True if every volume has some.
    pub fn load_metadata(&mut self) -> bool {
        let mut volumes: Vec<_> = self.job.files.iter().map(|(_, volume)| volume).collect();
        volumes.dedup_by_key(|volume| volume.number);
        volumes.sort_by_key(|volume| (volume.device.as_ref().map(|at| at.origin), volume.number));
        volumes.dedup_by_key(|volume| volume.number);
        let loaded = volumes.into_iter().map(|volume| self.load_blocks(volume));
        loaded.filter(Option::is_none).count() == 0
    }

    fn load_blocks(&mut self, volume: &Arc<Volume>) -> Option<()> {
        let Shared { host, plan, .. } = self.shared;
        let device = volume.device.as_ref().filter(|_| volume.is_ext())?;
        let file_system = Resolver::new(host).enter(volume).ok()?.file_system().ok()?;
        let blocks = plan.metadata.iter().find(|blocks| blocks.file_system == file_system)?;
        let file = device.open(&host.kernel, OFlags::empty()).ok()?;
        let pages = blocks.pages.bridged(self.job.strategy.model.bridge_pages());
        log::debug!("{}: {} pages of metadata", volume.point, pages.count());
        let runs = pages.within(0..device.bytes / PAGE_BYTES);
        let reads = runs.flat_map(|run| pieces(run, device.request_pages));
        self.engine.start_reads(&reads.map(|pages| (file.as_fd(), pages)).collect::<Vec<_>>());
        Some(())
    }

    /// Looks all of these up at once. Those that are not what the plan says are noted as skipped.
    pub fn look_up(&mut self, members: &[&Member]) -> Vec<Option<(OwnedFd, Status)>> {
        let Shared { host, plan, stats, .. } = self.shared;
        let mut resolver = Resolver::unobtrusive(host);
        let mounts: Vec<_> =
            members.iter().map(|(_, volume)| resolver.enter(volume).ok()).collect();
        let paths = members.iter().zip(&mounts);
        let paths =
            paths.filter_map(|((index, _), at)| Some((at.as_deref()?, &plan.files[*index].path)));
        let mut found = self.engine.look_up(&paths.collect::<Vec<_>>()).into_iter();
        let vetted = members.iter().zip(&mounts).map(|((index, _), mount)| {
            let file = &plan.files[*index];
            let result = mount.as_ref().and_then(|_| found.next());
            let result = result
                .map_or(Err(Skip::Gone), |found| vet(found, file.kind == FileKind::Directory));
            let planned_end = file.spans.last().map(|span| span.pages.end);
            let skip = match (&result, planned_end) {
                (Ok((_, status)), Some(end)) => {
                    (pages_in(status.stamp.size) < end).then_some(Skip::Shorter)
                }
                (Err(skip), Some(_)) => Some(*skip),
                (_, None) => None,
            };
            if skip.is_some() {
                lock(stats).entry(&file.path).skip = skip;
            }
            result.ok()
        });
        vetted.collect()
    }

    /// The reads for these files, by today's addresses where the plan's are out of date.
    pub fn checked_reads(&mut self, members: &[&Member]) -> Vec<Read> {
        let mut reads = Vec::new();
        for (&member, found) in members.iter().zip(self.look_up(members)) {
            let Some((found, Status { stamp, .. })) = found else { continue };
            let file = &self.shared.plan.files[member.0];
            let Some(last) = file.spans.last() else { continue };
            if file.placement.as_ref().is_some_and(|planned| planned.stamp == stamp) {
                reads.extend(self.planned_reads(member));
            } else {
                let opened = self.shared.host.kernel.reopen(found.as_fd());
                let extents =
                    opened.and_then(|file| fiemap::extents(file.as_fd(), 0..last.pages.end));
                let placement = Placement { stamp, extents: extents.unwrap_or_default() };
                reads.extend(self.reads(member, Some(&placement)));
            }
        }
        reads
    }

    pub fn planned_reads(&self, member: &Member) -> Vec<Read> {
        self.reads(member, self.shared.plan.files[member.0].placement.as_ref())
    }

    fn reads(&self, (index, volume): &Member, placement: Option<&Placement>) -> Vec<Read> {
        let file = &self.shared.plan.files[*index];
        let stats = lock(&self.shared.stats);
        let entry = stats.files.get(&file.path);
        let forbidden = entry.map_or_else(PageSet::default, |at| at.loaded().union(&at.left_out));
        let device = volume.device.as_ref();
        let shape = Shape {
            bridge_pages: self.job.strategy.model.bridge_pages(),
            most_pages: device.map_or(DEFAULT_REQUEST_PAGES, |device| device.request_pages),
            phase_starts: &self.shared.phase_starts,
        };
        let origin = device.map_or(0, |device| device.origin);
        shape.reads((*index, file), placement, origin, &self.shared.wanted[*index], &forbidden)
    }
}
