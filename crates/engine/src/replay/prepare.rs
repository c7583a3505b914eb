//! Prepares a job's files for reading: it loads their metadata, looks them up and finds their
//! addresses.

use super::engine::Engine;
use super::{Job, JobFile, ReplayState};
use linux::files::lookup::{PathFd, Resolver};
use linux::mounts::volume::Volume;
use linux::storage::disk::DEFAULT_REQUEST;
use linux::sync::lock;
use model::plan::cost::Model;
use model::plan::placement::Placement;
use model::plan::schedule::{Read, Splitter};
use model::plan::{FileKind, PlannedFile, Skip};
use model::units::{PageRange, Pages};
use rustix::fs::OFlags;
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;

/// The most files that one worker keeps open. Several workers must fit under a limit of 1,024
/// descriptors.
pub(crate) const MAX_OPEN_FILES: usize = 96;
const ABSENT_NAME: &[u8] = b".bootprefetch-absent";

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
}

impl<'a> Preparer<'a> {
    /// Starts reading the metadata blocks that the look-ups will need. Returns true if the plan has
    /// such blocks for every volume.
    pub(crate) fn load_metadata(&mut self) -> bool {
        let mut volumes: Vec<_> = self.job.files.iter().map(|file| &file.volume).collect();
        // Neighbouring files mostly share a volume, so this leaves little to sort.
        volumes.dedup_by_key(|volume| volume.number);
        volumes.sort_by_key(|v| v.device.as_ref().map(|device| (device.start, device.number)));
        volumes.dedup_by_key(|volume| volume.device_number());
        let mut all_have_some = true;
        for volume in volumes {
            all_have_some &= self.load_blocks(volume).is_some();
        }
        all_have_some
    }

    /// The reads for a file, by the addresses in the plan.
    pub(crate) fn planned_reads(&self, file: &JobFile) -> Vec<Read> {
        self.reads(file, self.planned(file).placement.as_ref())
    }

    /// Loads the blocks of the directories that hold these files. io_uring cannot list a directory,
    /// but looking up a name that is not there reads it too.
    pub(crate) fn read_directories(&mut self, files: &[&JobFile]) {
        let (mut resolver, mut absent) = (Resolver::detached(&self.state.host), BTreeMap::new());
        for file in files {
            let PlannedFile { path, kind, .. } = self.planned(file);
            let dir = if *kind == FileKind::Directory { Some(path.clone()) } else { path.parent() };
            if let Some(name) = dir.and_then(|dir| dir.join(ABSENT_NAME))
                && let Ok(mount) = resolver.enter(&file.volume)
            {
                absent.insert(name, mount);
            }
        }
        let paths: Vec<_> = absent.iter().map(|(path, mount)| (&**mount, path)).collect();
        self.engine.look_up(&paths);
    }

    /// Looks the files up, and gives their reads by today's addresses.
    pub(crate) fn checked_reads(&mut self, files: &[&JobFile]) -> Vec<Read> {
        let mut reads = Vec::new();
        for (&file, found) in files.iter().zip(self.look_up(files)) {
            let planned = self.planned(file);
            let (Some(found), Some(bounds)) = (found, planned.bounds()) else { continue };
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
            reads.extend(self.reads(file, Some(&placement)));
        }
        reads
    }

    /// Opens the plan's files at these indices. Those that cannot be opened are left out.
    pub fn open(&mut self, indices: impl Iterator<Item = usize>) -> HashMap<usize, OpenFile> {
        let files: Vec<_> = indices.filter_map(|index| self.job.file(index)).collect();
        let mut opened = HashMap::new();
        for (&job_file, found) in files.iter().zip(self.look_up(&files)) {
            let Some(found) = found else { continue };
            match found.open(&self.state.host.kernel) {
                Ok(file) => {
                    let size = found.status.stamp.size.pages_ceil();
                    opened.insert(job_file.index, OpenFile { file, size });
                }
                Err(skip) => self.note_skip(job_file, skip),
            }
        }
        opened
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
        let requests = ranges.flat_map(|range| range.chunks(device.max_request));
        self.engine.start_reads(&requests.map(|pages| (file.as_fd(), pages)).collect::<Vec<_>>());
        Some(())
    }

    /// Looks all of these files up at once. A file that is missing or has changed its type is noted
    /// as skipped.
    fn look_up(&mut self, files: &[&JobFile]) -> Vec<Option<PathFd>> {
        let mut resolver = Resolver::detached(&self.state.host);
        let mounts: Vec<_> = files.iter().map(|file| resolver.enter(&file.volume).ok()).collect();
        let paths: Vec<_> = (files.iter().zip(&mounts))
            .filter_map(|(file, mount)| Some((mount.as_deref()?, &self.planned(file).path)))
            .collect();
        let mut results = self.engine.look_up(&paths).into_iter();
        let mut all = Vec::new();
        for (&file, mount) in files.iter().zip(&mounts) {
            let planned = self.planned(file);
            let result = if mount.is_some() { results.next() } else { None };
            let found = result.map_or(Err(Skip::Gone), |fd| PathFd::check(fd, planned.kind));
            // A file with no planned pages is only looked up, so nothing of it can be skipped.
            if let Some(bounds) = planned.bounds() {
                match &found {
                    Ok(found) if found.status.stamp.size.pages_ceil() >= bounds.end => {}
                    Ok(_) => self.note_skip(file, Skip::Shorter),
                    Err(skip) => self.note_skip(file, *skip),
                }
            }
            all.push(found.ok());
        }
        all
    }

    fn reads(&self, file: &JobFile, placement: Option<&Placement>) -> Vec<Read> {
        let device = file.volume.device.as_ref();
        let splitter = Splitter {
            max_gap: self.model.max_gap(),
            max_request: device.map_or(DEFAULT_REQUEST, |device| device.max_request),
            partition_start: device.map(|device| device.start).unwrap_or_default(),
            phase_starts: &self.state.phase_starts,
        };
        let planned = self.planned(file);
        let loaded = lock(&self.state.stats).loaded(&planned.path);
        splitter.reads((file.index, planned), placement, &self.state.wanted[file.index], &loaded)
    }

    fn planned(&self, file: &JobFile) -> &'a PlannedFile {
        &self.state.plan.files[file.index]
    }

    fn note_skip(&self, file: &JobFile, skip: Skip) {
        lock(&self.state.stats).file(&self.planned(file).path).skip = Some(skip);
    }
}
