//! Merges the traces into the next plan, and puts it where the next boot will look.

use super::locate::locate;
use super::{Setup, disks, successors};
use crate::calibrate;
use crate::history::History;
use crate::host::lookup::Resolver;
use crate::host::status::Status;
use crate::host::volume::{Volume, Volumes};
use crate::plan::merge::{add_lookups, merge, merge_common};
use crate::plan::path::FilePath;
use crate::plan::trace::Traces;
use crate::plan::{Plan, ReplayMode};
use crate::replay::strategy;
use crate::store::{self, EARLY_PLAN, MACHINE, MachineFacts, Workload, Writer, load_or_restart};
use anyhow::Result;

/// Merges the stored traces. Returns None if there are none, and then leaves any plan alone.
pub(crate) fn merge_stored(setup: &Setup) -> Result<Option<Plan>> {
    let Setup { host, workload, .. } = setup;
    if !host.root.exists(&workload.traces()) {
        return Ok(None);
    }
    let writer = Writer::lock(&host.root)?;
    let Some(traces) = store::load(&host.root, &workload.traces())? else { return Ok(None) };
    from_traces(setup, &writer, &traces).map(Some)
}

pub(super) fn from_traces(setup: &Setup, writer: &Writer, traces: &Traces) -> Result<Plan> {
    let root = &setup.host.root;
    let volumes = Volumes::scan(&setup.host)?;
    let history = load_or_restart(root, &setup.workload.history()).unwrap_or_default();
    let machine: MachineFacts = load_or_restart(root, MACHINE).unwrap_or_default();
    let mut plan = Plan { disks: machine.disks, ..make_plan(setup, &volumes, traces) };
    add_calibration(setup, &volumes, traces, &history, &mut plan);
    save(setup, writer, &volumes, &plan)?;
    Ok(plan)
}

/// The same at the end of a recording, which is also when disks are measured.
pub(super) fn after_recording(
    setup: &Setup,
    writer: &Writer,
    volumes: &Volumes,
    traces: &Traces,
    mut history: History,
    mut machine: MachineFacts,
) -> Result<()> {
    let mut plan = make_plan(setup, volumes, traces);
    if setup.settings.measures_disks {
        let boot = history.boots.last().filter(|_| setup.workload == Workload::Boot);
        disks::update_models(&mut machine.disks, &setup.host, volumes, &plan, boot);
    }
    if let Some(last) = history.boots.last_mut() {
        last.root_model = disks::model_of_root(&machine.disks, volumes);
    }
    writer.save(&setup.workload.history(), &history)?;
    plan.disks.clone_from(&machine.disks);
    add_calibration(setup, volumes, traces, &history, &mut plan);
    save(setup, writer, volumes, &plan)?;
    writer.save(MACHINE, &machine)
}

/// The same for a capture, whose disks no recording may ever have measured.
pub(super) fn after_capture(
    setup: &Setup,
    writer: &Writer,
    volumes: &Volumes,
    traces: &Traces,
) -> Result<Plan> {
    let mut machine: MachineFacts = load_or_restart(&setup.host.root, MACHINE)?;
    let mut plan = make_plan(setup, volumes, traces);
    disks::update_models(&mut machine.disks, &setup.host, volumes, &plan, None);
    plan.disks.clone_from(&machine.disks);
    save(setup, writer, volumes, &plan)?;
    writer.save(MACHINE, &machine)?;
    Ok(plan)
}

/// Brings a stored plan's addresses up to date. Its pages stay, so a frozen plan can take this too.
pub(crate) fn relocate(setup: &Setup, writer: &Writer, volumes: &Volumes) -> Result<()> {
    let Setup { host, workload, .. } = setup;
    let Some(previous) = store::load::<Plan>(&host.root, &workload.plan())? else { return Ok(()) };
    let traces: Traces = store::load_or_default(&host.root, &workload.traces());
    let mut plan = previous.clone();
    locate(&mut plan, host, volumes, &traces.mount_points, &previous);
    writer.save(&workload.plan(), &plan)?;
    save_early_plan(setup, writer, volumes, &plan)
}

/// It still lacks the disks' models, and what follows from them.
fn make_plan(setup: &Setup, volumes: &Volumes, traces: &Traces) -> Plan {
    let mut plan = match setup.workload {
        Workload::App(_) => merge_common(traces),
        Workload::Later => beyond_the_boot(setup, volumes, merge_common(traces)),
        Workload::Boot | Workload::Command(_) => merge(traces),
    };
    calibrate::judge::apply(traces, &mut plan);
    add_lookups(&mut plan, traces);
    let mut mount_points = successors::add(&mut plan, &setup.host, volumes, traces);
    mount_points.extend(traces.mount_points.iter().cloned());
    plan.files.retain(|file| !setup.settings.excludes(&file.path));
    let previous = store::load_or_default(&setup.host.root, &setup.workload.plan());
    locate(&mut plan, &setup.host, volumes, &mount_points, &previous);
    plan
}

/// What the boot has loaded still shows its marks of use when later work opens the same files.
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
    plan.next_boot = calibrate::decide::next_boot(history);
    // How long someone works says nothing about replay, so it never stands down for that.
    if *workload == Workload::Later {
        plan.next_boot.mode = ReplayMode::Replay;
    }
    if settings.narrow && !settings.frozen {
        let known = Plan { disks: plan.disks.clone(), ..Plan::default() };
        let model_of = |path: &FilePath| {
            Some(strategy::choose(volumes.holding(path)?, settings, &known).model)
        };
        calibrate::narrow::add_trials(plan, traces, model_of);
    }
}

fn save(setup: &Setup, writer: &Writer, volumes: &Volumes, plan: &Plan) -> Result<()> {
    writer.save(&setup.workload.plan(), plan)?;
    if let Err(error) = save_early_plan(setup, writer, volumes, plan) {
        log::warn!("{error:#}");
    }
    Ok(())
}

/// A separate `/var` is not mounted in the initramfs, so the root file system gets its own part
/// of the boot's plan.
fn save_early_plan(setup: &Setup, writer: &Writer, volumes: &Volumes, plan: &Plan) -> Result<()> {
    if setup.workload != Workload::Boot {
        return Ok(());
    }
    if Status::of(&writer.dir)?.mount_id == Status::of(&setup.host.root)?.mount_id {
        return writer.remove::<Plan>(EARLY_PLAN);
    }
    let is_root_encrypted = volumes.iter().any(|v| v.point.is_root() && v.is_encrypted());
    // The initramfs mounts a separate /usr too, but encrypted names must not leak onto the root.
    let is_early = |volume: &Volume| {
        let is_usr = volume.point.as_bytes() == b"/usr";
        volume.point.is_root() || (is_usr && (is_root_encrypted || !volume.is_encrypted()))
    };
    let mut early = plan.clone();
    let mut resolver = Resolver::new(&setup.host);
    // A name under a mount that has gone falls to the root, and must be found there.
    early.files.retain(|file| {
        let volume = volumes.holding(&file.path).filter(|volume| is_early(volume));
        let found = volume.map(|volume| resolver.find(volume, &file.path, file.kind));
        matches!(found, Some(Ok(found)) if is_root_encrypted || !found.status.encrypted)
    });
    writer.save(EARLY_PLAN, &early)
}
