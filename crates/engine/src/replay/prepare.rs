//! Prepares a job's files for reading: it loads their metadata, looks them up and finds their
//! addresses.

use super::engine::Engine;
use super::renames::Renames;
use super::{Job, JobFile, ReplayState};
use linux::files::lookup::{PathFd, Resolver};
use linux::mounts::volume::Volume;
use linux::storage::disk::DEFAULT_REQUEST;
use linux::sync::lock;
use linux::sys::mapping::Mapping;
use model::order::Order;
use model::plan::cost::Model;
use model::plan::pages::PageSet;
use model::plan::placement::Placement;
use model::plan::schedule::{Read, Splitter};
use model::plan::span::FileRole;
use model::plan::{PlannedFile, Skip};
use model::units::{PageRange, Pages};
use rustix::fs::OFlags;
use std::collections::HashMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;

/// The most files that one worker keeps open. Several workers must fit under a limit of 1,024
/// descriptors.
pub(crate) const MAX_OPEN_FILES: usize = 96;

pub(crate) struct OpenFile {
    pub file: File,
    pub size: Pages,
}

pub(crate) struct Preparer<'a> {
    pub state: &'a ReplayState,
    pub job: &'a Job,
    pub engine: Engine,
    /// The model of the disk. It is the job's at first, and changes if the disk is gauged.
    pub model: Model,
    pub renames: Renames,
}

impl<'a> Preparer<'a> {
    /// Starts reading the metadata blocks that the look-ups will need, where the plan has any.
    pub(crate) fn load_metadata(&mut self) {
        let mut volumes: Vec<_> = self.job.files.iter().map(|file| &file.volume).collect();
        // Neighbouring files mostly share a volume, so this leaves little to sort.
        volumes.dedup_by_key(|volume| volume.number);
        volumes.order_by_key(|v| v.device.as_ref().map(|device| (device.start, device.number)));
        volumes.dedup_by_key(|volume| volume.device_number());
        for volume in volumes {
            self.load_blocks(volume);
        }
    }

    /// The reads for a file, by the addresses in the plan.
    pub(crate) fn planned_reads(&self, file: &JobFile) -> Vec<Read> {
        self.reads(file, self.planned(file).placement.as_ref(), &self.state.wanted[file.index])
    }

    /// Looks the files up, and gives their reads by today's addresses.
    pub(crate) fn checked_reads(&self, files: &[&JobFile]) -> Vec<Read> {
        let (mut reads, mut resolver) = (Vec::new(), Resolver::detached(&self.state.host));
        for &file in files {
            let planned = self.planned(file);
            let Some(bounds) = planned.bounds() else { continue };
            let Some(found) = self.look_up(&mut resolver, file) else { continue };
            let stamp = found.status.stamp;
            if planned.placement.as_ref().is_some_and(|placement| placement.stamp == stamp) {
                reads.extend(self.planned_reads(file));
                continue;
            }
            let opened = found.open(&self.state.host.kernel).ok();
            let pages = PageRange::up_to(bounds.end);
            let extents = opened
                .and_then(|opened| file.volume.file_system().extents(opened.as_fd(), pages).ok());
            let placement = Placement { stamp, extents: extents.unwrap_or_default() };
            reads.extend(self.reads(file, Some(&placement), &self.state.wanted[file.index]));
        }
        reads
    }

    /// Opens the plan's files at these indices. Those that cannot be opened are left out.
    pub fn open(&self, indices: impl Iterator<Item = usize>) -> HashMap<usize, OpenFile> {
        let (mut opened, mut resolver) = (HashMap::new(), Resolver::detached(&self.state.host));
        for job_file in indices.filter_map(|index| self.job.file(index)) {
            let Some(found) = self.look_up(&mut resolver, job_file) else { continue };
            match found.open(&self.state.host.kernel) {
                Ok(file) => {
                    let size = found.status.stamp.size.pages_ceil();
                    let path = &self.planned(job_file).path;
                    lock(&self.state.stats).file(path).key = Some(found.status.key());
                    opened.insert(job_file.index, OpenFile { file, size });
                }
                Err(skip) => self.note_skip(job_file, skip),
            }
        }
        opened
    }

    /// The reads for what a file has gained since the plan was made, if it is used whole.
    pub(crate) fn reads_of_growth(&self, index: usize, opened: &OpenFile) -> Vec<Read> {
        let (planned, wanted) = (&self.state.plan.files[index], &self.state.wanted[index]);
        // A file that the memory budget has cut gets no more.
        let growth = planned.growth(opened.size).filter(|_| *wanted == planned.pages());
        let Some((file, growth)) = self.job.file(index).zip(growth) else { return Vec::new() };
        self.reads(file, None, &growth.into())
    }

    /// Returns None if the plan has no blocks for the volume, or if they cannot be read.
    fn load_blocks(&mut self, volume: &Arc<Volume>) -> Option<()> {
        let ReplayState { host, plan, .. } = self.state;
        let (device, _) = volume.device.as_ref().zip(volume.metadata_format)?;
        let blocks = plan.metadata_of(Resolver::new(host).file_system(volume).ok()?)?;
        let file = device.open(&host.kernel, OFlags::empty()).ok()?;
        let pages = blocks.bridged(self.model.max_gap());
        log::debug!("{}: {} pages of metadata", volume.point, pages.count());
        let ranges = pages.within(PageRange::up_to(device.size.pages_floor()));
        // An earlier worker may have loaded them with shorter gaps, and the rest is of no use.
        let lacks_blocks = |&pages: &PageRange| {
            let cached = Mapping::new(file.as_fd(), pages).and_then(|it| it.resident());
            let cached = cached.unwrap_or_default();
            blocks.within(pages).any(|wanted| cached.gaps(wanted).next().is_some())
        };
        let requests =
            ranges.flat_map(|range| range.chunks(device.max_request)).filter(lacks_blocks);
        self.engine.start_reads(&requests.map(|pages| (file.as_fd(), pages)).collect::<Vec<_>>());
        Some(())
    }

    /// A file that is missing or has changed its type is noted as skipped.
    fn look_up(&self, resolver: &mut Resolver, file: &JobFile) -> Option<PathFd> {
        let planned = self.planned(file);
        let mut find = |path| match resolver.enter(&file.volume) {
            Ok(mount) => PathFd::check(mount.look_up(path), planned.kind),
            Err(_) => Err(Skip::Gone),
        };
        let mut found = find(&planned.path);
        let is_gone = matches!(found, Err(Skip::Gone));
        let successor =
            is_gone.then(|| self.renames.successor(self.state, self.job, file)).flatten();
        if let Some(successor) = &successor {
            found = find(successor);
        }
        match &found {
            Ok(found) if found.status.stamp.size.pages_ceil() >= planned.bounds()?.end => {}
            Ok(_) if planned.is_whole && planned.role == FileRole::Written => {}
            Ok(_) => self.note_skip(file, Skip::Shorter),
            Err(skip) => self.note_skip(file, *skip),
        }
        found.ok()
    }

    fn reads(&self, file: &JobFile, placement: Option<&Placement>, pages: &PageSet) -> Vec<Read> {
        let device = file.volume.device.as_ref();
        let splitter = Splitter {
            max_gap: self.model.max_gap(),
            max_request: device.map_or(DEFAULT_REQUEST, |device| device.max_request),
            partition_start: device.map(|device| device.start).unwrap_or_default(),
            phase_starts: &self.state.phase_starts,
        };
        let planned = self.planned(file);
        let loaded = lock(&self.state.stats).loaded(&planned.path);
        splitter.reads((file.index, planned), placement, pages, &loaded)
    }

    fn planned(&self, file: &JobFile) -> &'a PlannedFile {
        &self.state.plan.files[file.index]
    }

    fn note_skip(&self, file: &JobFile, skip: Skip) {
        lock(&self.state.stats).file(&self.planned(file).path).skip = Some(skip);
    }
}
