//! Makes the next plan out of the traces, and stores it where the next run will look.
//!
//! The planner works between runs, and has no part in a live one. It is called when a recording
//! ends, at shutdown, and by `import` and `plans capture`. Each time it takes the same steps:
//!
//! 1. Merge the traces, and drop the pages that calibration has found needless.
//! 2. Add the `successors` of files that an update has replaced under new names.
//! 3. `locate` the files: drop those that are gone, and find the others' addresses on the disk.
//! 4. Add the models of the `disks`, and what calibration wants of the next run.

pub mod capture;
pub mod disks;
pub mod import;
mod locate;
pub mod privacy;
pub(crate) mod successors;

use crate::calibrate;
use crate::replay::strategy;
use crate::setup::Setup;
use crate::store::{self, EARLY_PLAN, MACHINE, MachineFacts, STATE, Writer, load_or_restart};
use crate::workload::{Merging, Workload};
use anyhow::Result;
use linux::Host;
use linux::files::lookup::Resolver;
use linux::files::status::Status;
use linux::mounts::encryption::NameGuard;
use linux::mounts::volume::{Volume, Volumes};
use locate::locate;
use model::history::{History, Outcome};
use model::plan::cost::Basis;
use model::plan::merge::{add_lookups, merge, merge_common};
use model::plan::path::FilePath;
use model::plan::trace::{Recording, Traces};
use model::plan::{Narrowing, Plan};
use std::collections::BTreeSet;

/// Merges the stored traces. Returns None if there are none, and then leaves any plan alone.
pub fn merge_stored(setup: &Setup) -> Result<Option<Plan>> {
    let Setup { host, workload, .. } = setup;
    let load = || store::load::<Traces>(&host.root, &workload.traces());
    let Some(traces) = load()? else { return Ok(None) };
    let volumes = Volumes::scan(host)?;
    // The search for successors reads directories, and nobody should have to wait for that.
    let draft = draft_plan(setup, &volumes, &traces);
    let writer = Writer::lock(&host.root)?;
    if load()?.as_ref() != Some(&traces) {
        // Whoever has changed the traces meanwhile has also made a plan of them.
        return store::load(&host.root, &workload.plan());
    }
    let plan = complete(setup, &volumes, &traces, draft);
    save(setup, &writer, &volumes, None, &plan)?;
    Ok(Some(plan))
}

/// Adds a run to the traces. Files that have come back under other names count as the same.
pub(crate) fn add_run(traces: &mut Traces, recording: Recording, host: &Host, volumes: &Volumes) {
    let since = traces.began_ns.or(recording.began_ns);
    traces.add(recording);
    successors::rename_missing(traces, host, volumes, since);
    traces.judge_newcomers();
}

/// Stores `traces` together with their plan. If that fails, nothing has changed.
fn replace_traces(setup: &Setup, traces: &Traces) -> Result<Plan> {
    let volumes = Volumes::scan(&setup.host)?;
    let draft = draft_plan(setup, &volumes, traces);
    let writer = Writer::lock(&setup.host.root)?;
    let plan = complete(setup, &volumes, traces, draft);
    save(setup, &writer, &volumes, Some(traces), &plan)?;
    Ok(plan)
}

/// Adds the addresses, the stored models of the disks, and what follows from those.
fn complete(setup: &Setup, volumes: &Volumes, traces: &Traces, draft: DraftPlan) -> Plan {
    let root = &setup.host.root;
    let history = load_or_restart(root, &setup.workload.history()).unwrap_or_default();
    let machine: MachineFacts = load_or_restart(root, MACHINE).unwrap_or_default();
    let mut plan = Plan { disks: machine.disks, ..draft.located(setup, volumes) };
    add_calibration(setup, volumes, traces, &history, &mut plan);
    plan
}

/// Makes and stores the plan at the end of a recording, which is also when disks are measured.
pub(crate) fn after_recording(
    setup: &Setup,
    writer: &Writer,
    volumes: &Volumes,
    traces: &Traces,
    mut history: History,
    mut machine: MachineFacts,
) -> Result<()> {
    let mut plan = draft_plan(setup, volumes, traces).located(setup, volumes);
    if !setup.settings.learns_for_clones && !is_clones_first_boot(setup, &history) {
        let boot = history.boots.last().filter(|_| setup.workload.policy().is_boot);
        disks::update_models(&mut machine.disks, &setup.host, volumes, &plan, boot);
    }
    if let Some(last) = history.boots.last_mut() {
        last.root_model = disks::model_of_root(&machine.disks, volumes);
    }
    writer.save(&setup.workload.history(), &history)?;
    plan.disks.clone_from(&machine.disks);
    add_calibration(setup, volumes, traces, &history, &mut plan);
    save(setup, writer, volumes, None, &plan)?;
    writer.save(MACHINE, &machine)
}

/// Test reads serve only later boots, which a clone may never have. What replay has gauged is enough
/// for its verdict.
fn is_clones_first_boot(Setup { host, workload, .. }: &Setup, history: &History) -> bool {
    let is_gauged =
        |boot: &Outcome| boot.disks.iter().all(|it| it.strategy.basis != Basis::Assumed);
    matches!(&history.boots[..], [first] if is_gauged(first))
        && workload.policy().is_boot
        && host.root.exists(store::ESTIMATE)
}

/// Makes and stores the plan after a capture. It measures any disk that no recording has measured
/// yet.
fn after_capture(
    setup: &Setup,
    writer: &Writer,
    volumes: &Volumes,
    traces: &Traces,
) -> Result<Plan> {
    let mut machine: MachineFacts = load_or_restart(&setup.host.root, MACHINE)?;
    let mut plan = draft_plan(setup, volumes, traces).located(setup, volumes);
    disks::update_models(&mut machine.disks, &setup.host, volumes, &plan, None);
    plan.disks.clone_from(&machine.disks);
    save(setup, writer, volumes, Some(traces), &plan)?;
    writer.save(MACHINE, &machine)?;
    Ok(plan)
}

/// Updates the addresses in a stored plan. Its pages do not change, so this is also allowed for a
/// frozen plan.
pub fn relocate(setup: &Setup, writer: &Writer, volumes: &Volumes) -> Result<()> {
    let Setup { host, workload, .. } = setup;
    let Some(previous) = store::load::<Plan>(&host.root, &workload.plan())? else { return Ok(()) };
    let traces: Traces = store::load_or_default(&host.root, &workload.traces());
    let mut plan = previous.clone();
    locate(&mut plan, host, volumes, &traces.mount_points, &previous);
    writer.save(&workload.plan(), &plan)?;
    save_early_plan(setup, writer, volumes, &plan)
}

/// A plan that has its pages, but no addresses yet.
struct DraftPlan {
    plan: Plan,
    /// Where its files' file systems are mounted, or will be.
    mount_points: BTreeSet<FilePath>,
}

impl DraftPlan {
    /// Adds the addresses. The result still lacks the disks' models and the state of calibration.
    fn located(mut self, Setup { host, workload, .. }: &Setup, volumes: &Volumes) -> Plan {
        let previous = store::load_or_default(&host.root, &workload.plan());
        locate(&mut self.plan, host, volumes, &self.mount_points, &previous);
        for file in self.plan.files.iter_mut().filter(|file| file.is_whole) {
            if let Some(size) = file.placement.as_ref().map(|at| at.stamp.size.pages_ceil()) {
                file.resize(size);
            }
        }
        self.plan
    }
}

fn draft_plan(setup: &Setup, volumes: &Volumes, traces: &Traces) -> DraftPlan {
    let mut plan = match setup.workload.policy().merging {
        Merging::Union => merge(traces),
        Merging::Common => merge_common(traces),
        Merging::CommonBeyondBoot => beyond_the_boot(setup, volumes, merge_common(traces)),
    };
    calibrate::judge::apply(traces, &mut plan);
    add_lookups(&mut plan, traces);
    let mut mount_points = successors::add(&mut plan, &setup.host, volumes, traces);
    mount_points.extend(traces.mount_points.iter().cloned());
    let guard = NameGuard::for_storing_in(STATE, &setup.host, volumes, &[]);
    plan.files.retain(|file| !setup.settings.excludes(&file.path) && guard.allows_path(&file.path));
    DraftPlan { plan, mount_points }
}

/// Removes the pages that the boot's plan has. They are still marked as used from the boot, so
/// later work would seem to need them too.
fn beyond_the_boot(setup: &Setup, volumes: &Volumes, mut plan: Plan) -> Plan {
    let boot: Plan = store::load_or_default(&setup.host.root, &Workload::Boot.plan());
    plan.files.retain_mut(|file| {
        let (Some(booted), Some(volume)) = (boot.file(&file.path), volumes.holding(&file.path))
        else {
            return true;
        };
        let max_gap = strategy::choose(volume, &setup.settings, &boot).model.max_gap();
        file.keep_only(&file.pages().minus(&booted.pages_with_gaps(max_gap)));
        !file.spans.is_empty()
    });
    plan
}

/// Chooses the next run's mode and trials. Call it once the plan has the disks' models.
fn add_calibration(
    Setup { settings, workload, .. }: &Setup,
    volumes: &Volumes,
    traces: &Traces,
    history: &History,
    plan: &mut Plan,
) {
    plan.next_run = calibrate::decide::next_run(history, workload.policy());
    if settings.frozen {
        return;
    }
    if plan.next_run.narrowing == Narrowing::Rotation {
        calibrate::narrow::add_rotation(plan, history.next_number());
    } else if settings.narrow {
        let known = Plan { disks: plan.disks.clone(), ..Plan::default() };
        let disk_of = |path: &FilePath| {
            let volume = volumes.holding(path)?;
            Some((strategy::choose(volume, settings, &known).model, volume.readaround()))
        };
        calibrate::narrow::add_trials(plan, traces, disk_of);
    }
}

/// Everything is written before anything is replaced, so a full disk or a lack of memory leaves the
/// old traces with the old plan.
fn save(
    setup: &Setup,
    writer: &Writer,
    volumes: &Volumes,
    new_traces: Option<&Traces>,
    plan: &Plan,
) -> Result<()> {
    let stage = |traces| writer.stage(&setup.workload.traces(), traces);
    let new_traces = new_traces.map(stage).transpose()?;
    let new_plan = writer.stage(&setup.workload.plan(), plan)?;
    if let Err(error) = save_early_plan(setup, writer, volumes, plan) {
        log::warn!("{error:#}");
    }
    new_traces.map_or(Ok(()), |traces| traces.commit())?;
    new_plan.commit()
}

/// A separate `/var` is not mounted in the initramfs, so the root file system gets its own part
/// of the boot's plan.
fn save_early_plan(setup: &Setup, writer: &Writer, volumes: &Volumes, plan: &Plan) -> Result<()> {
    if !setup.workload.policy().is_boot {
        return Ok(());
    }
    if Status::of(&writer.dir)?.mount_id == Status::of(&setup.host.root)?.mount_id {
        return writer.remove::<Plan>(EARLY_PLAN);
    }
    let guard = NameGuard::for_storing_in(EARLY_PLAN, &setup.host, volumes, &[]);
    // The initramfs mounts a separate /usr too.
    let is_early = |volume: &Volume| volume.point.is_root() || volume.point.as_bytes() == b"/usr";
    let mut early = plan.clone();
    let mut resolver = Resolver::new(&setup.host);
    // If a file's mount has gone, its path seems to lie on the root file system. So each file must
    // really be found there.
    early.files.retain(|file| {
        let volume = volumes.holding(&file.path).filter(|volume| is_early(volume));
        let found = volume.map(|volume| resolver.find(volume, &file.path, file.kind));
        matches!(found, Some(Ok(found)) if guard.allows(&file.path, found.status.encrypted))
    });
    writer.save(EARLY_PLAN, &early)
}
