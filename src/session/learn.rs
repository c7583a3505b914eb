//! The recording half of a session. At its end come traces, a line of history and the next plan.

use super::disks::{DiskCounters, model_of_root};
use super::ending::BootEnd;
use super::mounts::Mounts;
use super::{Setup, outcome, publish};
use crate::calibrate;
use crate::calibrate::judge::{self, Evidence};
use crate::clock::Clock;
use crate::history::{Detail, History, Outcome, ProbeKind, Role, SystemId};
use crate::host::encryption::NameGuard;
use crate::host::volume::Volumes;
use crate::host::{kernel, memory};
use crate::logging::{self, OrLog};
use crate::plan::path::FilePath;
use crate::plan::span::Access;
use crate::plan::trace::{Recording, Traces};
use crate::plan::{MetadataBlocks, Plan, ReplayMode, digest};
use crate::record::file::RecordedFile;
use crate::record::files::FileTable;
use crate::record::limits::RecordingLimits;
use crate::record::lookups::{self, LookupScope, LookupSearch};
use crate::record::opens::Opens;
use crate::record::probe::Probe;
use crate::record::self_test::{self, ProbeQuality};
use crate::record::{Recorder, metadata};
use crate::replay::stats::ReplayStats;
use crate::settings;
use crate::store::envelope::seal;
use crate::store::{self, MACHINE, MachineFacts, STATE, Workload, Writer, atomic, load_or_restart};
use crate::sync::join;
use crate::units::Bytes;
use anyhow::Result;
use std::collections::HashSet;
use std::io;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::SystemTime;

const MAX_UNSERVED_MOUNTS: usize = 200;

/// What passes to another process: the files, the disks' first counters, and the warnings.
pub(crate) type LearnerState = (FileTable, DiskCounters, Vec<String>);

pub(crate) struct Learner {
    setup: Setup,
    clock: Arc<Clock>,
    recorder: Recorder,
    disks: DiskCounters,
    /// Finds the metadata that was cached before the session began.
    cached_before: Option<JoinHandle<Vec<MetadataBlocks>>>,
    /// Warnings of the process that this one took over from.
    notes: Vec<String>,
    /// The machine's counts when this process began to record.
    reclaimed_pages: u64,
    cached_names: u64,
}

impl Learner {
    /// Marks the file systems at once, and reads their events from `run` on.
    pub(crate) fn new(
        setup: &Setup,
        clock: &Arc<Clock>,
        volumes: &Arc<Volumes>,
        opens: Opens,
    ) -> io::Result<Self> {
        Self::resume(setup, clock, volumes, opens, LearnerState::default())
    }

    pub(crate) fn resume(
        setup: &Setup,
        clock: &Arc<Clock>,
        volumes: &Arc<Volumes>,
        opens: Opens,
        (table, mut disks, notes): LearnerState,
    ) -> io::Result<Self> {
        let limits = match setup.workload {
            Workload::Boot | Workload::Later => RecordingLimits::BOOT,
            Workload::Command(_) => RecordingLimits::COMMAND,
            Workload::App(_) => RecordingLimits::LAUNCH,
        };
        let recorder = Recorder::new(&setup.host, &setup.settings, clock, opens, table, limits)?;
        recorder.set_volumes(volumes);
        for volume in volumes.iter() {
            recorder.watch(volume);
        }
        disks.add(&setup.host, volumes);
        Ok(Self {
            setup: setup.clone(),
            clock: clock.clone(),
            recorder,
            disks,
            cached_before: None,
            notes,
            reclaimed_pages: memory::reclaimed_pages(&setup.host.kernel),
            cached_names: lookups::cached_names(&setup.host.kernel),
        })
    }

    pub(crate) fn run(&mut self, is_beside_replay: bool) -> io::Result<()> {
        self.recorder.run(is_beside_replay)
    }

    /// Stops the threads, and returns what `resume` needs, with the fanotify group.
    pub(crate) fn suspend(&mut self) -> (LearnerState, BorrowedFd<'_>) {
        self.recorder.pause();
        let (table, group) = self.recorder.snapshot();
        ((table, self.disks.clone(), [self.notes.clone(), logging::warnings()].concat()), group)
    }

    pub(crate) fn recorder(&self) -> &Recorder {
        &self.recorder
    }

    pub(crate) fn add_disks(&mut self, volumes: &Volumes) {
        self.disks.add(&self.setup.host, volumes);
    }

    /// On a running system, the metadata that is cached already is none of the workload's doing.
    pub(crate) fn discount_cached_metadata(&mut self, volumes: &Arc<Volumes>) {
        let (host, volumes) = (self.setup.host.clone(), volumes.clone());
        let find = move || metadata::cached_blocks(&host, &volumes);
        self.cached_before = thread::Builder::new().spawn(find).or_log("start a thread");
    }

    /// Ends the recording and stores all that follows from it.
    pub(crate) fn finish(
        self,
        mounts: &Mounts,
        role: Role,
        replayed: Option<Plan>,
        stats: ReplayStats,
        evidence: &Evidence,
    ) -> Result<()> {
        let (kernel, volumes) = (&self.setup.host.kernel, &**mounts.volumes());
        let has_reclaimed = memory::reclaimed_pages(kernel) > self.reclaimed_pages;
        let names_since = |before| lookups::cached_names(kernel).saturating_sub(before);
        let (scope, gained) = match self.setup.workload {
            Workload::Boot => (LookupScope::System, names_since(0)),
            Workload::Command(_) if self.recorder.is_restricted() => {
                (LookupScope::OpenedDirs, names_since(self.cached_names))
            }
            Workload::Command(_) => (LookupScope::Everywhere, names_since(self.cached_names)),
            Workload::Later | Workload::App(_) => (LookupScope::OpenedDirs, 0),
        };
        let Self { setup, clock, mut recorder, disks, cached_before, notes, .. } = self;
        let Setup { host, settings, workload, .. } = &setup;
        recorder.pause();
        let plan = replayed.unwrap_or_else(|| Plan {
            disks: store::load_or_default::<MachineFacts>(&host.root, MACHINE).disks,
            ..Plan::default()
        });
        // Before our own reads below are counted.
        let mut disks = disks.outcomes(host, volumes, settings, &plan, &stats.gauged);
        let cached_before = without_planned(cached_before.map(join).unwrap_or_default(), &plan);

        let writer = Writer::lock(&host.root);
        let mut machine: MachineFacts = load_or_restart(&host.root, MACHINE).unwrap_or_default();
        let trust_flags = probe_works(&setup, &recorder, writer.as_ref().ok(), &mut machine);
        let was_overrun = recorder.was_overrun();
        let planned = has_reclaimed.then(|| store::load_or_default(&host.root, &workload.plan()));
        let mut table =
            recorder.finish(trust_flags, |path| stats.was_loaded(path), planned.as_ref());
        drop(planned);
        let metadata = match Probe::new(&host.kernel) {
            Ok(probe) if trust_flags => {
                metadata::used_blocks(host, volumes, &probe, &cached_before)
            }
            _ => Vec::new(),
        };
        let guard = &mounts.name_guard(host);
        let mut files = keep_storable(table.files, guard);
        table.mount_points.retain(|point| guard.allows_mount_point(point));
        for disk in &mut disks {
            disk.mount_points.retain(|point| guard.allows_mount_point(point));
        }
        let was_exact = matches!(evidence, Evidence::Exact | Evidence::ExactInPart);
        let evidence = if trust_flags { evidence } else { &Evidence::None };
        let (needs, observations) = judge::review(&mut files, &stats, evidence, volumes);
        let timeline = clock.timeline().clone();

        let (phases, detail) = outcome::score(&files, &timeline, &stats);
        let BootEnd { timing, ending, files_opened, files_recorded, bytes_used, rested_at } =
            BootEnd::of(&files, &timeline);
        let mut history: History = load_or_restart(&host.root, &workload.history())?;
        let outcome = Outcome {
            number: history.next_number(),
            unix_time: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
            kernel: kernel::release(),
            system: system_id(&setup, volumes),
            role,
            unheld: plan.next_boot.mode == ReplayMode::NoWait,
            files_opened,
            engine: stats.engine,
            probe: if trust_flags { ProbeKind::PageFlags } else { ProbeKind::Mincore },
            timing,
            phases,
            disks,
            bytes_used,
            root_model: model_of_root(&machine.disks, volumes),
            ending,
            files_recorded,
            was_exact,
        };
        if outcome.tally().used() == Bytes::ZERO && *workload != Workload::Later {
            let root = host.root.outside("");
            log::warn!("no file under {} was read, so there is nothing to learn", root.display());
        }
        let notes = [notes, logging::warnings()].concat();
        let chart = outcome::chart(&timeline, &timing);
        let unserved = volumes.unserved().filter(|mount| guard.allows_mount_point(&mount.point));
        let unserved = unserved.take(MAX_UNSERVED_MOUNTS).collect();
        history.add(
            outcome,
            Detail { timeline: chart, notes, needs: Some(needs), unserved, ..detail },
        );

        // After an overrun, the files that went unseen would age out of the plan.
        let keeps_plan = settings.frozen || (was_overrun && host.root.exists(&workload.plan()));
        let saved = writer.and_then(|writer| {
            if keeps_plan {
                writer.save(&workload.history(), &history)?;
                return calibrate::update_stored_plans(&host.root, workload, &writer, &history);
            }
            let mut traces: Traces = load_or_restart(&host.root, &workload.traces())?;
            let in_doubt = keep_pages_in_doubt(&mut files);
            for (path, observation) in observations {
                if !in_doubt.contains(&path) {
                    judge::note(&mut traces, &path, &observation);
                }
            }
            let late = files.iter().filter(|file| file.is_listed() && file.opened > rested_at);
            judge::hold_back_new(&mut traces, late);
            let search = LookupSearch { host, volumes, settings, guard, scope, gained };
            traces.add(Recording {
                phases: outcome::traces(&files, &timeline),
                metadata,
                mount_points: table.mount_points,
                lookups: search.run(&files),
                began_ns: Some(*clock.dates_ns().start()),
            });
            judge::forget_untraced(&mut traces);
            // Merging needs the memory.
            drop((files, stats));
            writer.save(&workload.traces(), &traces)?;
            writer.save(&workload.history(), &history)?;
            publish::after_recording(&setup, &writer, volumes, &traces, history.clone(), machine)
        });
        if saved.is_ok() {
            calibrate::permit::remove_mark(&host.root, workload);
        } else if *workload == Workload::Boot {
            let path = volatile_history(&setup.runtime_dir);
            atomic::replace_path(&path, &seal(&history)?).or_log("keep this boot's history");
        }
        // A frozen plan is what a read-only system is meant to have.
        if settings.frozen { Ok(()) } else { saved }
    }
}

/// Where the history goes when the state cannot be written, as on a read-only system.
pub(crate) fn volatile_history(runtime_dir: &Path) -> PathBuf {
    runtime_dir.join("boot.history")
}

/// Replay may have loaded its blocks before the cache was searched, so they do not count as cached.
fn without_planned(mut cached: Vec<MetadataBlocks>, plan: &Plan) -> Vec<MetadataBlocks> {
    for blocks in &mut cached {
        if let Some(planned) = plan.metadata_of(blocks.file_system) {
            blocks.pages = blocks.pages.minus(planned);
        }
    }
    cached
}

/// Tests the probe once for each kernel. Where it cannot be tested, it is trusted.
fn probe_works(
    setup: &Setup,
    recorder: &Recorder,
    writer: Option<&Writer>,
    machine: &mut MachineFacts,
) -> bool {
    const FALLBACK: &str = "so use is judged by mincore, and plans shrink more slowly";
    if !recorder.has_page_flags() {
        log::warn!("/proc/kpageflags cannot be read, {FALLBACK}");
        return false;
    }
    let release = kernel::release();
    if machine.probe_test.as_ref().is_none_or(|(tested, _)| *tested != release) {
        let test = |writer: &Writer| self_test::run(&Probe::new(&setup.host.kernel)?, &writer.dir);
        let quality = writer.and_then(|writer| test(writer).or_log("test the use probe"));
        machine.probe_test = quality.map(|quality| (release, quality != ProbeQuality::Broken));
    }
    if matches!(machine.probe_test, Some((_, false))) {
        log::warn!("the use probe failed its self-test on this kernel, {FALLBACK}");
        return false;
    }
    true
}

/// Counts as used what reclaim may have hidden the use of. Returns the files that this concerns.
fn keep_pages_in_doubt(files: &mut [RecordedFile]) -> HashSet<FilePath> {
    let mut paths = HashSet::new();
    for file in files.iter_mut().filter(|file| !file.in_doubt.is_empty()) {
        let pages = std::mem::take(&mut file.in_doubt);
        file.add_uses(&pages, file.opened, Access::Referenced);
        file.uses.sort_by_key(|used| used.pages.start);
        paths.insert(file.path.clone());
    }
    paths
}

/// Drops the names that are encrypted on their own disk but would not be in the state, and puts
/// each file's uses in order of page.
fn keep_storable(mut files: Vec<RecordedFile>, guard: &NameGuard) -> Vec<RecordedFile> {
    let recorded = files.len();
    files.retain(|file| guard.allows(&file.path, file.encrypted));
    if files.len() < recorded {
        NameGuard::warn_of_refusal(STATE);
    }
    for file in &mut files {
        file.uses.sort_by_key(|used| used.pages.start);
    }
    files
}

fn system_id(setup: &Setup, volumes: &Volumes) -> SystemId {
    let disks = volumes.holding(&FilePath::root()).and_then(|volume| volume.disks());
    let settings = setup.host.root.read(settings::PATH, store::MAX_FILE_SIZE).ok().flatten();
    SystemId {
        root_disk: disks.map_or(0, |disks| digest(disks.identity().as_bytes())),
        settings: digest(&settings.unwrap_or_default()),
    }
}
