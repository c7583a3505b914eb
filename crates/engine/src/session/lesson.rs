//! Stores what a finished run has shown, as an entry in the history and as a trace.

use super::caveats::Bypass;
use super::ending::BootEnd;
use super::learn::Replayed;
use super::outcome;
use crate::calibrate::judge::{self, Observation};
use crate::clock::Timeline;
use crate::planner::{self, disks::model_of_root};
use crate::record::file::RecordedFile;
use crate::settings;
use crate::setup::Setup;
use crate::store::envelope::seal;
use crate::store::{self, MachineFacts, atomic};
use crate::workload::Workload;
use anyhow::Result;
use linux::files::root::Root;
use linux::logging::{self, OrLog};
use linux::mounts::encryption::NameGuard;
use linux::mounts::volume::Volumes;
use linux::{Host, kernel};
use model::history::{Detail, DiskOutcome, History, Needs, Obstacle, Outcome, ProbeKind, SystemId};
use model::order::Order;
use model::plan::path::FilePath;
use model::plan::span::Access;
use model::plan::trace::{Lookups, Recording, Traces};
use model::plan::{MetadataBlocks, ReplayMode, digest};
use model::units::{Bytes, Millis};
use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

const MAX_UNSERVED_MOUNTS: usize = 200;

/// All that was recorded of a run, less the names that may not be stored.
pub(super) struct Lesson {
    /// The recorded files, each with its uses sorted by page.
    pub files: Vec<RecordedFile>,
    pub metadata: Vec<MetadataBlocks>,
    pub mount_points: BTreeSet<FilePath>,
    pub disks: Vec<DiskOutcome>,
    pub timeline: Timeline,
    pub began_ns: i64,
    pub probe: ProbeKind,
    /// True if opens were lost, so that a file may have been used without being recorded.
    pub was_overrun: bool,
    pub needs: Needs,
    pub observations: Vec<(FilePath, Observation)>,
    pub bypass: Option<Bypass>,
    /// What the report must say beside this process's warnings.
    pub notes: Vec<String>,
}

impl Lesson {
    /// Adds the run's figures to `history`. Returns the time at which the boot's own reads had
    /// ceased.
    pub(super) fn add_to_history(
        &self,
        history: &mut History,
        (setup, volumes, guard): (&Setup, &Volumes, &NameGuard),
        machine: &MachineFacts,
        replayed: &Replayed,
    ) -> Millis {
        let (phases, detail) = outcome::score(&self.files, &self.timeline, &replayed.stats);
        let end = BootEnd::of(
            &self.files,
            &self.timeline,
            self.bypass.as_ref().map(|bypass| bypass.began),
        );
        let mode = replayed.plan.as_ref().map(|plan| plan.next_run.mode);
        let outcome = Outcome {
            number: history.next_number(),
            unix_time: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
            kernel: kernel::release(),
            system: system_id(setup, volumes),
            role: replayed.role,
            unheld: mode == Some(ReplayMode::NoWait),
            files_opened: end.files_opened,
            engine: replayed.stats.engine,
            probe: self.probe,
            timing: end.timing,
            phases,
            disks: self.disks.clone(),
            bytes_used: end.bytes_used,
            root_model: model_of_root(&machine.disks, volumes),
            ending: end.ending,
            files_recorded: end.files_recorded,
            was_exact: replayed.evidence.is_exact,
        };
        if outcome.tally().used() == Bytes::ZERO
            && self.bypass.is_none()
            && setup.workload.policy().is_timed
        {
            let root = setup.host.root.outside("");
            log::warn!("no file under {} was read, so there is nothing to learn", root.display());
        }
        let unserved = volumes.unserved().filter(|mount| {
            mount.obstacle != Obstacle::NoCache && guard.allows_mount_point(&mount.point)
        });
        let detail = Detail {
            timeline: outcome::chart(&self.timeline, &end.timing),
            notes: [self.notes.clone(), logging::warnings()].concat(),
            needs: Some(self.needs),
            unserved: unserved.take(MAX_UNSERVED_MOUNTS).collect(),
            ..detail
        };
        history.add(outcome, detail);
        end.rested_at
    }

    /// Adds the run's trace to `traces`, with what it has shown about doubtful pages.
    pub(super) fn add_to_traces(
        mut self,
        traces: &mut Traces,
        (host, volumes): (&Host, &Volumes),
        lookups: Option<Lookups>,
        rested_at: Millis,
    ) {
        let in_doubt = keep_pages_in_doubt(&mut self.files);
        for (path, seen) in self.observations.iter().filter(|(path, _)| !in_doubt.contains(path)) {
            judge::note(traces, path, seen);
        }
        // Files that were opened after the boot may be a user's one-off choice, so they are planned
        // only when a second run uses them.
        let late = self.files.iter().filter(|file| file.is_listed() && file.opened > rested_at);
        judge::hold_back_new(traces, late);
        // Earlier runs may have read through the cache what this one has read past it.
        let bypassed: HashSet<_> = self.bypass.iter().flat_map(|bypass| &bypass.files).collect();
        traces
            .files_mut()
            .filter(|(_, file)| bypassed.contains(&file.path))
            .for_each(|(_, file)| file.uses.clear());
        let recording = Recording {
            phases: outcome::traces(&self.files, &self.timeline),
            metadata: self.metadata,
            mount_points: self.mount_points,
            lookups,
            began_ns: Some(self.began_ns),
        };
        planner::add_run(traces, recording, host, volumes);
        judge::forget_untraced(traces);
    }
}

/// Keeps the history in the runtime directory, so that `report` can show this boot all the same.
pub(super) fn keep_until_shutdown(history: &History, runtime_dir: &Path) -> Result<()> {
    let path = volatile_history(runtime_dir);
    atomic::replace_path(&path, &seal(history)?).or_log("keep this boot's history");
    Ok(())
}

/// The stored history, and whether the state is up to date. A boot that could not store its history
/// leaves it in the runtime directory.
pub fn load_history(
    root: &Root,
    workload: &Workload,
    runtime_dir: &Path,
) -> Result<(History, bool)> {
    let stored: History = store::load(root, &workload.history())?.unwrap_or_default();
    if !workload.policy().is_boot {
        return Ok((stored, true));
    }
    let volatile = store::load_path::<History>(&volatile_history(runtime_dir)).ok();
    let volatile = volatile.filter(|volatile| volatile.next_number() > stored.next_number());
    let estimate = store::load(root, store::ESTIMATE).or_log("load the estimate").flatten();
    let is_stored = volatile.is_none();
    Ok((History { estimate, ..volatile.unwrap_or(stored) }, is_stored))
}

/// Where the history goes when the state cannot be written, as on a read-only system.
fn volatile_history(runtime_dir: &Path) -> PathBuf {
    runtime_dir.join("boot.history")
}

/// Where reclaim may have erased the marks of use, counts the planned pages as used. Returns the
/// paths of those files.
fn keep_pages_in_doubt(files: &mut [RecordedFile]) -> HashSet<FilePath> {
    let mut paths = HashSet::new();
    for file in files.iter_mut().filter(|file| !file.in_doubt.is_empty()) {
        let pages = std::mem::take(&mut file.in_doubt);
        file.add_uses(&pages, file.opened, Access::Referenced);
        file.uses.order_by_key(|used| used.pages.start);
        paths.insert(file.path.clone());
    }
    paths
}

fn system_id(setup: &Setup, volumes: &Volumes) -> SystemId {
    let disks = volumes.holding(&FilePath::root()).and_then(|volume| volume.disks());
    let settings = setup.host.root.read(settings::PATH, store::MAX_FILE_SIZE).ok().flatten();
    SystemId {
        root_disk: disks.map_or(0, |disks| digest(disks.identity().as_bytes())),
        settings: digest(&settings.unwrap_or_default()),
    }
}
