//! The recording half of a session, from its first event to the next plan.

use super::caveats::{self, Bypass};
use super::disks::DiskCounters;
use super::lesson::{Lesson, keep_until_shutdown};
use super::mounts::Mounts;
use crate::boot::runtime;
use crate::calibrate::judge::{self, Evidence};
use crate::calibrate::{self, permit};
use crate::clock::Clock;
use crate::planner;
use crate::record::file::RecordedFile;
use crate::record::files::FileTable;
use crate::record::last_pass::RunFacts;
use crate::record::limits::RecordingLimits;
use crate::record::lookups::{self, LookupSearch};
use crate::record::opens::Opens;
use crate::record::probe::Probe;
use crate::record::self_test::{self, ProbeQuality};
use crate::record::{Recorder, metadata};
use crate::replay::stats::ReplayStats;
use crate::setup::Setup;
use crate::store::{self, MACHINE, MachineFacts, STATE, Writer, load_or_restart};
use crate::workload::LookupScope;
use anyhow::Result;
use linux::kernel::{self, memory};
use linux::logging::{self, OrLog};
use linux::mounts::encryption::NameGuard;
use linux::mounts::volume::Volumes;
use linux::sync::join;
use linux::sys::mapping::machine_page;
use model::history::{DiskOutcome, History, ProbeKind, Role};
use model::order::Order;
use model::plan::trace::Traces;
use model::plan::{MetadataBlocks, Plan};
use model::units::{Bytes, Pages};
use serde::{Deserialize, Serialize};
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

/// What passes to another process in a hand-over.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct LearnerState {
    pub table: FileTable,
    disks: DiskCounters,
    /// The warnings so far.
    notes: Vec<String>,
}

/// What the replaying half of the session reports about the run.
pub(crate) struct Replayed {
    pub role: Role,
    /// The plan, without its files. None if nothing was replayed.
    pub plan: Option<Plan>,
    pub stats: ReplayStats,
    pub evidence: Evidence,
}

pub(crate) struct Learner {
    setup: Setup,
    clock: Arc<Clock>,
    recorder: Recorder,
    disks: DiskCounters,
    /// The thread that finds the metadata that was already cached when the session began.
    cached_before: Option<JoinHandle<Vec<MetadataBlocks>>>,
    /// Warnings of the process that this one took over from.
    notes: Vec<String>,
    /// The machine's counts when this process began to record.
    reclaimed_pages: u64,
    cached_names: u64,
    cached_bytes: Bytes,
}

impl Learner {
    /// Starts watching the file systems at once. Their events are read when `run` is called.
    pub fn new(
        setup: &Setup,
        clock: &Arc<Clock>,
        volumes: &Arc<Volumes>,
        opens: Opens,
    ) -> io::Result<Self> {
        Self::resume(setup, clock, volumes, opens, LearnerState::default())
    }

    pub fn resume(
        setup: &Setup,
        clock: &Arc<Clock>,
        volumes: &Arc<Volumes>,
        opens: Opens,
        LearnerState { table, mut disks, notes }: LearnerState,
    ) -> io::Result<Self> {
        let limits = RecordingLimits::of(setup.workload.policy());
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
            cached_bytes: memory::cached(&setup.host.kernel),
        })
    }

    pub fn run(&mut self, is_beside_replay: bool) -> io::Result<()> {
        self.recorder.run(is_beside_replay)
    }

    /// Stops the threads, and returns what `resume` needs, with the fanotify group.
    pub(crate) fn suspend(&mut self) -> (LearnerState, BorrowedFd<'_>) {
        self.recorder.pause();
        let (table, group) = self.recorder.snapshot();
        let notes = [self.notes.clone(), logging::warnings()].concat();
        (LearnerState { table, disks: self.disks.clone(), notes }, group)
    }

    pub fn recorder(&self) -> &Recorder {
        &self.recorder
    }

    pub(crate) fn add_disks(&mut self, volumes: &Volumes) {
        self.disks.add(&self.setup.host, volumes);
    }

    /// Notes which metadata is cached already. On a running system, others have read that, and it
    /// must not be counted for the workload.
    pub(crate) fn discount_cached_metadata(&mut self, volumes: &Arc<Volumes>) {
        let (host, volumes) = (self.setup.host.clone(), volumes.clone());
        let find = move || metadata::cached_blocks(&host, &volumes);
        self.cached_before = thread::Builder::new().spawn(find).or_log("start a thread");
    }

    /// Ends the recording and stores all that follows from it.
    pub fn finish(mut self, mounts: &Mounts, mut replayed: Replayed) -> Result<()> {
        let (setup, volumes) = (&self.setup.clone(), &**mounts.volumes());
        let Setup { host, settings, workload, runtime_dir } = setup;
        self.recorder.pause();
        // The kernel's counters are read first, before our own work below adds to them.
        let counts = self.counts(volumes, &replayed);

        let writer = Writer::lock(&host.root);
        let mut machine: MachineFacts = load_or_restart(&host.root, MACHINE).unwrap_or_default();
        let probe = probe_kind(setup, &self.recorder, writer.as_ref().ok(), &mut machine);
        let guard = &mounts.name_guard(host);
        let (scope, gained) = (self.lookup_scope(), counts.names_gained);
        let lesson = self.into_lesson(volumes, guard, &mut replayed, probe, counts);

        let mut history: History = load_or_restart(&host.root, &workload.history())?;
        let rested_at =
            lesson.add_to_history(&mut history, (setup, volumes, guard), &machine, &replayed);
        // The merge that follows needs a lot of memory, so this is freed first.
        drop(replayed);

        let saved = writer.and_then(|writer| {
            // After an overrun, the trace is not stored. It lacks files that were used, and they
            // would drop out of the plan.
            if settings.frozen || (lesson.was_overrun && host.root.exists(workload.plan())) {
                writer.save(&workload.history(), &history)?;
                return calibrate::update_stored_plans(&host.root, workload, &writer, &history);
            }
            let mut traces: Traces = load_or_restart(&host.root, &workload.traces())?;
            let search = LookupSearch { host, volumes, settings, guard, scope, gained };
            let lookups = search.run(&lesson.files);
            lesson.add_to_traces(&mut traces, (host, volumes), lookups, rested_at);
            writer.save(&workload.traces(), &traces)?;
            writer.save(&workload.history(), &history)?;
            planner::after_recording(setup, &writer, volumes, &traces, history.clone(), machine)
        });
        if saved.is_ok() {
            permit::remove_mark(&host.root, workload);
        } else if workload.policy().is_boot {
            keep_until_shutdown(&history, runtime_dir)?;
        }
        if workload.policy().is_boot {
            runtime::note_new_result(runtime_dir);
        }
        // A read-only system is meant to have a frozen plan, so a failure to save is no error
        // there.
        if settings.frozen { Ok(()) } else { saved }
    }

    fn counts(&self, volumes: &Volumes, replayed: &Replayed) -> KernelCounts {
        let Setup { host, settings, workload, .. } = &self.setup;
        let is_boot = workload.policy().is_boot;
        let names_before = if is_boot { 0 } else { self.cached_names };
        // At the start of a real boot the cache holds the initramfs, which is freed later.
        let bytes_before =
            if is_boot && host.root.is_own() { Bytes::ZERO } else { self.cached_bytes };
        let names_gained = lookups::cached_names(&host.kernel).saturating_sub(names_before);
        let reclaimed = machine_page()
            * memory::reclaimed_pages(&host.kernel).saturating_sub(self.reclaimed_pages);
        let bytes_gained = memory::cached(&host.kernel) + reclaimed.bytes() - bytes_before;
        let plan = replayed.plan.clone().unwrap_or_else(|| Plan {
            disks: store::load_or_default::<MachineFacts>(&host.root, MACHINE).disks,
            ..Plan::default()
        });
        let disks = self.disks.outcomes(host, volumes, settings, &plan, &replayed.stats.gauged);
        KernelCounts { names_gained, bytes_gained, reclaimed, disks }
    }

    fn lookup_scope(&self) -> LookupScope {
        if self.recorder.is_restricted() {
            LookupScope::OpenedDirs
        } else {
            self.setup.workload.policy().lookups
        }
    }

    /// Samples every file a last time, and finds the metadata that was used.
    fn into_lesson(
        self,
        volumes: &Volumes,
        guard: &NameGuard,
        replayed: &mut Replayed,
        probe: ProbeKind,
        KernelCounts { bytes_gained, reclaimed, mut disks, .. }: KernelCounts,
    ) -> Lesson {
        let Self {
            setup: Setup { host, settings, workload, .. },
            clock,
            recorder,
            cached_before,
            mut notes,
            ..
        } = self;
        let (has_flags, was_overrun) = (probe == ProbeKind::PageFlags, recorder.was_overrun());
        let cached_before = without_planned(cached_before.map(join).unwrap_or_default(), replayed);
        let facts = RunFacts {
            began_cold: workload.policy().is_boot,
            loaded: replayed.stats.loaded_by_key(),
            reclaimed,
            plan: (reclaimed > Pages::ZERO)
                .then(|| store::load_or_default(&host.root, &workload.plan())),
        };
        notes.extend(caveats::of_time_limit(clock.now(), settings.limit));
        let FileTable { files, mut mount_points, .. } = recorder.finish(has_flags, &facts);
        drop(facts);
        let metadata = match Probe::new(&host.kernel) {
            Ok(probe) if has_flags => metadata::used_blocks(&host, volumes, &probe, &cached_before),
            _ => Vec::new(),
        };
        let mut files = keep_storable(files, guard);
        mount_points.retain(|point| guard.allows_mount_point(point));
        for disk in &mut disks {
            disk.mount_points.retain(|point| guard.allows_mount_point(point));
        }
        // Without the probe, every page in memory seems touched, however it was mapped.
        let void = Evidence { is_cut_short: replayed.evidence.is_cut_short, ..Evidence::default() };
        let evidence = if has_flags { &replayed.evidence } else { &void };
        replayed.stats.adopt_names(files.iter().map(|file| (file.key, &file.path)));
        let (needs, observations) = judge::review(&mut files, &replayed.stats, evidence, volumes);
        let read = disks.iter().map(|disk| disk.bytes).sum();
        let bypass = Bypass::find(&files, &replayed.stats, read, bytes_gained);
        notes.extend(
            bypass
                .as_ref()
                .map(Bypass::note)
                .into_iter()
                .chain(caveats::of_reclaim(&files, reclaimed)),
        );
        let (began_ns, timeline) = (*clock.dates_ns().start(), clock.timeline().clone());
        Lesson {
            files,
            metadata,
            mount_points,
            disks,
            timeline,
            began_ns,
            probe,
            was_overrun,
            needs,
            observations,
            bypass,
            notes,
        }
    }
}

/// What the kernel has counted since the recording began.
struct KernelCounts {
    /// How many names the dentry cache has gained.
    names_gained: u64,
    /// How much has entered the page cache.
    bytes_gained: Bytes,
    reclaimed: Pages,
    disks: Vec<DiskOutcome>,
}

/// Removes the planned blocks from those that were cached before the run. Replay may have loaded
/// them before the cache was searched.
fn without_planned(mut cached: Vec<MetadataBlocks>, replayed: &Replayed) -> Vec<MetadataBlocks> {
    for blocks in &mut cached {
        if let Some(planned) =
            replayed.plan.as_ref().and_then(|plan| plan.metadata_of(blocks.file_system))
        {
            blocks.pages = blocks.pages.minus(planned);
        }
    }
    cached
}

/// Tests the probe once for each kernel. Where it cannot be tested, it is trusted.
fn probe_kind(
    setup: &Setup,
    recorder: &Recorder,
    writer: Option<&Writer>,
    machine: &mut MachineFacts,
) -> ProbeKind {
    const FALLBACK: &str = "so use is judged by mincore, and plans shrink more slowly";
    if !recorder.has_page_flags() {
        log::warn!("/proc/kpageflags cannot be read, {FALLBACK}");
        return ProbeKind::Mincore;
    }
    let release = kernel::release();
    if machine.probe_test.as_ref().is_none_or(|(tested, _)| *tested != release) {
        let test = |writer: &Writer| self_test::run(&Probe::new(&setup.host.kernel)?, &writer.dir);
        let quality = writer.and_then(|writer| test(writer).or_log("test the use probe"));
        machine.probe_test = quality.map(|quality| (release, quality != ProbeQuality::Broken));
    }
    if matches!(machine.probe_test, Some((_, false))) {
        log::warn!("the use probe failed its self-test on this kernel, {FALLBACK}");
        return ProbeKind::Mincore;
    }
    ProbeKind::PageFlags
}

/// Drops the names of encrypted files unless the state is encrypted too, and sorts each file's uses
/// by page.
fn keep_storable(mut files: Vec<RecordedFile>, guard: &NameGuard) -> Vec<RecordedFile> {
    let recorded = files.len();
    files.retain(|file| guard.allows(&file.path, file.encrypted));
    if files.len() < recorded {
        NameGuard::warn_of_refusal(STATE);
    }
    for file in &mut files {
        file.uses.order_by_key(|used| used.pages.start);
    }
    files
}
