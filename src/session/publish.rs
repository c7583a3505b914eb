//! Merges the traces into the next plan, and puts it where the next boot will look.

use super::Setup;
use super::locate::locate;
use crate::history::{DiskOutcome, History};
use crate::host::lookup::Status;
use crate::host::measure::{await_quiet, measure};
use crate::host::volume::{Volume, Volumes};
use crate::plan::Plan;
use crate::plan::cost::KnownDisk;
use crate::plan::merge::{merge, merge_common};
use crate::plan::orders::NextBoot;
use crate::plan::pages::PAGE_BYTES;
use crate::plan::trace::Traces;
use crate::store::{self, EARLY_PLAN, MACHINE, Machine, Workload, Writer, load_or_restart};
use anyhow::Result;
use rustix::fs::OFlags;

/// A disk with less than this planned on it is not worth the test reads.
const MIN_MEASURED_BYTES: u64 = 1 << 20;
const MAX_APP_BYTES: u64 = 512 << 20;
const MAX_KNOWN_DISKS: usize = 32;
const REMEASURE_EVERY: u64 = 16;

/// Merges the stored traces. Returns None if there are none, and then leaves any plan alone.
pub fn merge_stored(setup: &Setup) -> Result<Option<Plan>> {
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
    let machine: Machine = load_or_restart(root, MACHINE).unwrap_or_default();
    save(setup, writer, &volumes, located(setup, &volumes, traces), &history, machine.disks)
}

/// The same at the end of a recording, which is also when disks are measured.
pub(super) fn after_recording(
    setup: &Setup,
    writer: &Writer,
    volumes: &Volumes,
    traces: &Traces,
    history: &History,
    mut machine: Machine,
) -> Result<()> {
    let plan = located(setup, volumes, traces);
    let last = history.boots.last().map_or(&[][..], |boot| &boot.disks);
    let mut tried = Vec::new();
    for volume in volumes.iter() {
        let Some(disk) = volume.device.as_ref().map(|device| &device.disk) else { continue };
        let is_known = machine.disks.iter().any(|known| known.identity == disk.identity);
        let is_doubted = setup.workload == Workload::Boot
            && (traces.boots.is_multiple_of(REMEASURE_EVERY)
                || last.iter().any(|seen| seen.name == disk.name && belies_its_model(seen)));
        if (!is_known || is_doubted)
            && !tried.contains(&disk)
            && let Some(measured) = measure_disk(setup, volumes, volume, &plan)
        {
            tried.push(disk);
            machine.disks.retain(|known| known.identity != disk.identity);
            machine.disks.insert(0, measured);
            machine.disks.truncate(MAX_KNOWN_DISKS);
        }
    }
    save(setup, writer, volumes, plan, history, machine.disks.clone())?;
    writer.save(MACHINE, &machine)
}

/// Brings a stored plan's addresses up to date. Its pages stay, so a frozen plan can take this too.
pub fn relocate(setup: &Setup, writer: &Writer, volumes: &Volumes) -> Result<()> {
    let Setup { host, workload, .. } = setup;
    let Some(previous) = store::load::<Plan>(&host.root, &workload.plan())? else { return Ok(()) };
    let traces: Traces =
        store::load(&host.root, &workload.traces()).ok().flatten().unwrap_or_default();
    let mut plan = previous.clone();
    locate(&mut plan, host, volumes, &traces.mount_points, &previous);
    writer.save(&workload.plan(), &plan)?;
    if *workload == Workload::Boot { publish_early(setup, writer, volumes, &plan) } else { Ok(()) }
}

fn located(setup: &Setup, volumes: &Volumes, traces: &Traces) -> Plan {
    let mut plan = match setup.workload {
        Workload::App(_) => merge_common(traces, MAX_APP_BYTES),
        _ => merge(traces),
    };
    plan.files.retain(|file| !setup.settings.excludes(&file.path));
    let previous = store::load(&setup.host.root, &setup.workload.plan()).ok().flatten();
    locate(&mut plan, &setup.host, volumes, &traces.mount_points, &previous.unwrap_or_default());
    plan
}

fn save(
    setup: &Setup,
    writer: &Writer,
    volumes: &Volumes,
    plan: Plan,
    history: &History,
    disks: Vec<KnownDisk>,
) -> Result<Plan> {
    let plan = Plan { disks, next_boot: NextBoot::after(history), ..plan };
    writer.save(&setup.workload.plan(), &plan)?;
    if setup.workload == Workload::Boot {
        publish_early(setup, writer, volumes, &plan)
            .unwrap_or_else(|error| log::warn!("{error:#}"));
    }
    Ok(plan)
}

/// A separate `/var` is not mounted in the initramfs, so the root file system gets its own part.
fn publish_early(setup: &Setup, writer: &Writer, volumes: &Volumes, plan: &Plan) -> Result<()> {
    let root_mount = Status::of(&setup.host.root)?.mount_id;
    if Status::of(&writer.dir)?.mount_id == root_mount {
        return writer.remove::<Plan>(EARLY_PLAN);
    }
    let is_encrypted = |volume: &Volume| volume.device.as_ref().is_some_and(|at| at.encrypted);
    let root_is_encrypted = volumes.iter().any(|at| at.point.is_root() && is_encrypted(at));
    // The initramfs mounts a separate /usr too.
    let is_early = |volume: &Volume| {
        volume.point.is_root()
            || (volume.point.as_bytes() == b"/usr" && (root_is_encrypted || !is_encrypted(volume)))
    };
    let mut early = plan.clone();
    early.files.retain(|file| volumes.holding(&file.path).is_some_and(|volume| is_early(volume)));
    writer.save(EARLY_PLAN, &early)
}

fn measure_disk(
    setup: &Setup,
    volumes: &Volumes,
    volume: &Volume,
    plan: &Plan,
) -> Option<KnownDisk> {
    let device = volume.device.as_ref()?;
    let (mut addresses, mut bytes) = (Vec::new(), 0);
    for file in &plan.files {
        if volumes.holding(&file.path).is_some_and(|on| on.number == volume.number) {
            bytes += file.pages().bytes();
            let at = |page| file.placement.as_ref()?.locate(page).0;
            addresses.extend(file.pages().runs().filter_map(|run| at(run.start)));
        }
    }
    if bytes < MIN_MEASURED_BYTES {
        return None;
    }
    addresses.retain(|&address| address < device.bytes);
    addresses.sort_unstable();
    // A few files, or a file system that tells no addresses, give no spread to seek over.
    if addresses.len() < 64 {
        addresses = (0..256).map(|step| device.bytes / 256 * step).collect();
    }
    let direct = device.open(&setup.host.kernel, OFlags::DIRECT).ok()?;
    device.disk.meter(&setup.host.kernel).inspect(await_quiet);
    let model = measure(&direct, device.bytes, &addresses).ok()?;
    log::debug!("{} measures as {model:?}", device.disk.name);
    Some(KnownDisk { identity: device.disk.identity.clone(), model })
}

/// The disk was several times slower or faster than its model says: it may be another one.
fn belies_its_model(disk: &DiskOutcome) -> bool {
    let model = &disk.strategy.model;
    let fastest_s = model.transfer_s(disk.bytes / PAGE_BYTES);
    let slowest_s = fastest_s + disk.requests as f64 * model.latency_s;
    let busy_s = disk.busy_ms as f64 / 1e3;
    busy_s > 3.0 * slowest_s + 0.5 || busy_s < fastest_s / 3.0 - 0.1
}
