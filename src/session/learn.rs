//! The end of a session: the recording becomes traces, a line of history and the next plan.

use super::{Session, Setup, orders, outcome, publish, volatile_history};
use crate::history::{Detail, History, Outcome, ProbeKind};
use crate::host::kernel;
use crate::host::lookup::Status;
use crate::host::volume::Volumes;
use crate::plan::Plan;
use crate::plan::orders::ReplayMode;
use crate::plan::pages::PageSet;
use crate::plan::path::FilePath;
use crate::plan::trace::{Blocks, FileKind, Recording, Traces};
use crate::record::probe::Probe;
use crate::record::seen::SeenFile;
use crate::record::{Recorder, metadata};
use crate::replay::Replay;
use crate::replay::stats::ReplayStats;
use crate::store::envelope::seal;
use crate::store::{self, MACHINE, Machine, STATE, Workload, Writer, atomic, load_or_restart};
use anyhow::Result;
use std::time::SystemTime;

impl Session {
    /// Returns when everything is on disk, and nothing of ours holds a file system.
    pub fn finish(mut self) -> Result<()> {
        self.trial = None;
        let stats = self.replay.as_mut().map(Replay::finish).unwrap_or_default();
        self.rescan();
        self.record_all_mounts();
        let Some(mut recorder) = self.recorder.take() else { return Ok(()) };
        recorder.pause();
        let (setup, volumes) = (self.setup.clone(), self.volumes.clone());
        let Setup { host, settings, workload, .. } = &setup;
        let known: Machine = store::load(&host.root, MACHINE).ok().flatten().unwrap_or_default();
        let no_plan = Plan { disks: known.disks, ..Plan::default() };
        let plan = self.replay.as_ref().map_or(&no_plan, |replay| &replay.shared.plan);
        let disks = self.disks.outcomes(host, &volumes, settings, plan);
        let unheld = plan.next_boot.mode == ReplayMode::NoWait;
        let earlier_blocks = self.earlier_blocks.take().and_then(|look| look.join().ok());
        let earlier_blocks = unplanned(earlier_blocks.unwrap_or_default(), plan);
        self.replay = None;

        let writer = Writer::lock(&host.root);
        let mut machine: Machine = load_or_restart(&host.root, MACHINE).unwrap_or_default();
        let trust_flags = probe_works(&setup, &recorder, writer.as_ref().ok(), &mut machine);
        let was_overrun = recorder.was_overrun();
        let (journal, probe) = recorder.finish(trust_flags, |path| stats.was_loaded(path));
        let metadata =
            probe.map(|probe| metadata::used_blocks(host, &volumes, &probe, &earlier_blocks));
        let files = keep_storable(journal.files, &setup, &volumes);
        let timeline = self.clock.with(|timeline| timeline.clone());

        let (phases, detail) = outcome::score(&files, &timeline, &stats);
        let timing = outcome::timing(&files, &timeline);
        let mut history: History = load_or_restart(&host.root, &workload.history())?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let outcome = Outcome {
            number: history.next_number(),
            unix_time: now.as_secs(),
            kernel: kernel::release(),
            system: orders::system(&setup, &volumes),
            role: self.role,
            unheld,
            files_opened: files.iter().filter(|file| file.kind != FileKind::Directory).count()
                as u32,
            engine: stats.engine,
            probe: if trust_flags { ProbeKind::PageFlags } else { ProbeKind::Mincore },
            timing,
            phases,
            disks,
        };
        if outcome.tally().used() == 0 {
            log::warn!(
                "no file under {} was read, so there is nothing to learn",
                host.root.outside("").display()
            );
        }
        let notes = [std::mem::take(&mut self.notes), crate::logging::warnings()].concat();
        history
            .add(outcome, Detail { timeline: outcome::chart(&timeline, &timing), notes, ..detail });

        let saved = writer.and_then(|writer| {
            // What was not seen would otherwise age out of the plan.
            if settings.frozen || (was_overrun && host.root.exists(&workload.plan())) {
                writer.save(&workload.history(), &history)?;
                return orders::reissue(&setup, &writer, &history);
            }
            let mut traces: Traces = load_or_restart(&host.root, &workload.traces())?;
            update_findings(&mut traces, &files, &stats);
            traces.add(Recording {
                phases: outcome::traces(&files, &timeline),
                metadata: metadata.unwrap_or_default(),
                mount_points: journal.mount_points,
            });
            drop((files, stats));
            writer.save(&workload.traces(), &traces)?;
            writer.save(&workload.history(), &history)?;
            publish::after_recording(&setup, &writer, &volumes, &traces, &history, machine)
        });
        if saved.is_err() && *workload == Workload::Boot {
            atomic::replace_path(&volatile_history(&setup.runtime_dir), &seal(&history)?).ok();
        }
        // A frozen plan is what a read-only system is meant to have.
        saved.or_else(|error| if settings.frozen { Ok(()) } else { Err(error) })
    }
}

/// Replay may have been quicker than the look at what was cached, so its blocks do not count.
fn unplanned(mut cached: Vec<Blocks>, plan: &Plan) -> Vec<Blocks> {
    for blocks in &mut cached {
        if let Some(planned) = plan.metadata.iter().find(|at| at.file_system == blocks.file_system)
        {
            blocks.pages = blocks.pages.minus(&planned.pages);
        }
    }
    cached
}

/// Tests the probe once for each kernel.
fn probe_works(
    setup: &Setup,
    recorder: &Recorder,
    writer: Option<&Writer>,
    machine: &mut Machine,
) -> bool {
    const FALLBACK: &str = "so use is judged by mincore, and plans shrink more slowly";
    if !recorder.has_page_flags() {
        log::warn!("/proc/kpageflags cannot be read, {FALLBACK}");
        return false;
    }
    let release = kernel::release();
    if machine.probe_test.as_ref().is_none_or(|(tested, _)| *tested != release) {
        let probe = Probe::new(&setup.host.kernel).ok();
        let result = probe.zip(writer).and_then(|(p, writer)| p.passes_self_test(&writer.dir).ok());
        machine.probe_test = result.map(|passed| (release, passed));
    }
    let passed = machine.probe_test.as_ref().is_none_or(|(_, passed)| *passed);
    if !passed {
        log::warn!("the use probe failed its self-test on this kernel, {FALLBACK}");
    }
    passed
}

/// Drops names that are encrypted where they lie but would not be here.
fn keep_storable(mut files: Vec<SeenFile>, setup: &Setup, volumes: &Volumes) -> Vec<SeenFile> {
    let state = setup.host.root.open_inside(STATE, rustix::fs::OFlags::PATH).and_then(Status::of);
    let volume = FilePath::new(STATE.as_bytes()).and_then(|state| volumes.holding(&state).cloned());
    let state_is_encrypted = state.is_ok_and(|status| status.encrypted)
        || volume.is_some_and(|volume| volume.device.as_ref().is_some_and(|at| at.encrypted));
    if !state_is_encrypted && files.iter().any(|file| file.encrypted) {
        log::warn!("encrypted files are not learned, because {} is not encrypted", store::STATE);
        files.retain(|file| !file.encrypted);
    }
    files.iter_mut().for_each(|file| file.sightings.sort_by_key(|seen| seen.pages.start));
    files
}

fn update_findings(traces: &mut Traces, files: &[SeenFile], stats: &ReplayStats) {
    let nothing = PageSet::default();
    for file in files {
        let left_out = stats.files.get(&file.path).map_or(&nothing, |entry| &entry.left_out);
        if !left_out.is_empty() || traces.findings.contains_key(&file.path) {
            let findings = traces.findings.entry(file.path.clone()).or_default();
            findings.update(file.stamp.size, left_out, &file.used());
        }
    }
}
