//! What each disk has done during a session, and when its model is measured anew.

use crate::history::DiskOutcome;
use crate::host::Host;
use crate::host::disk::{Counters, Disk};
use crate::host::measure::{measure, wait_until_quiet};
use crate::host::volume::{Volume, Volumes};
use crate::logging::OrLog;
use crate::plan::Plan;
use crate::plan::cost::KnownDisk;
use crate::replay::strategy;
use crate::settings::Settings;
use crate::units::{Bytes, DiskAddr};
use rustix::fs::OFlags;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// A disk with less than this planned on it is not worth the test reads.
const MIN_PLANNED: Bytes = Bytes::mib(1);
/// With fewer planned addresses than this, the test reads are spread over the whole device.
const MIN_ADDRESSES: usize = 64;
const MAX_KNOWN_DISKS: usize = 32;

/// By name, each disk's counters when it was first seen.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct DiskCounters(BTreeMap<String, Counters>);

impl DiskCounters {
    pub(crate) fn add(&mut self, host: &Host, volumes: &Volumes) {
        for disk in volumes.physical_disks() {
            self.0.entry(disk.name.clone()).or_insert_with(|| counters(host, disk));
        }
    }

    pub(crate) fn outcomes(
        &self,
        host: &Host,
        volumes: &Volumes,
        settings: &Settings,
        plan: &Plan,
    ) -> Vec<DiskOutcome> {
        let mut outcomes: Vec<DiskOutcome> = Vec::new();
        for volume in volumes.iter() {
            let strategy = strategy::choose(volume, settings, plan);
            let disks = volume.disks().map_or(vec![None], |disks| disks.iter().map(Some).collect());
            for disk in disks {
                let name = disk.map_or_else(|| volume.disk_name(), |disk| disk.name.clone());
                let is_same =
                    |seen: &&mut DiskOutcome| seen.name == name && seen.strategy == strategy;
                if let Some(seen) = outcomes.iter_mut().find(is_same) {
                    seen.mount_points.push(volume.point.clone());
                    continue;
                }
                let now = disk.map(|disk| counters(host, disk)).unwrap_or_default();
                let first = self.0.get(&name).unwrap_or(&now);
                outcomes.push(DiskOutcome {
                    mount_points: vec![volume.point.clone()],
                    rotational: disk.is_some_and(|disk| disk.rotational),
                    requests: now.requests.saturating_sub(first.requests),
                    bytes: now.bytes - first.bytes,
                    busy_ms: now.busy - first.busy,
                    name,
                    strategy,
                });
            }
        }
        outcomes
    }
}

/// Measures each of the plan's disks that is not `known` yet, or whose name `is_doubted`.
pub(crate) fn update_models(
    known: &mut Vec<KnownDisk>,
    host: &Host,
    volumes: &Volumes,
    plan: &Plan,
    is_doubted: impl Fn(&str) -> bool,
) {
    let mut done = Vec::new();
    for volume in volumes.iter() {
        let Some(disks) = volume.disks() else { continue };
        let identity = disks.identity();
        let is_known = known.iter().any(|known| known.identity == identity);
        if (!is_known || disks.iter().any(|disk| is_doubted(&disk.name)))
            && !done.contains(&disks)
            && let Some(measured) = measure_disk(host, volumes, volume, plan)
        {
            done.push(disks);
            known.retain(|known| known.identity != identity);
            known.insert(0, measured);
            known.truncate(MAX_KNOWN_DISKS);
        }
    }
}

/// Whether the disk was several times slower or faster than its model says: it may be another one.
pub(crate) fn contradicts_its_model(disk: &DiskOutcome) -> bool {
    let model = &disk.strategy.model;
    let fastest_s = model.transfer_s(disk.bytes.pages_floor());
    let slowest_s = fastest_s + disk.requests as f64 * model.latency_s;
    let busy_s = disk.busy_ms.as_secs_f64();
    busy_s > 3.0 * slowest_s + 0.5 || busy_s < fastest_s / 3.0 - 0.1
}

fn counters(host: &Host, disk: &Disk) -> Counters {
    disk.meter(&host.kernel).and_then(|meter| meter.read()).unwrap_or_default()
}

fn measure_disk(host: &Host, volumes: &Volumes, volume: &Volume, plan: &Plan) -> Option<KnownDisk> {
    let own = volume.device.as_ref()?;
    let device = own.below_loops();
    let (mut addresses, mut planned) = (Vec::new(), Bytes::ZERO);
    for file in &plan.files {
        if volumes.holding(&file.path).is_some_and(|holder| holder.number == volume.number) {
            let pages = file.pages();
            planned += pages.bytes();
            let Some(placement) = &file.placement else { continue };
            addresses.extend(pages.ranges().filter_map(|range| placement.address_of(range.start)));
        }
    }
    if planned < MIN_PLANNED {
        return None;
    }
    addresses.retain(|address| own.backing.is_none() && address.offset() < device.size);
    addresses.sort_unstable();
    if addresses.len() < MIN_ADDRESSES {
        addresses = (0..256).map(|step| DiskAddr(0) + device.size / 256 * step).collect();
    }
    let direct = device.open(&host.kernel, OFlags::DIRECT).or_log("open a disk")?;
    if let Some(meter) = device.disks.meter(&host.kernel) {
        wait_until_quiet(&meter);
    }
    let model = measure(&direct, device.size, &addresses).or_log("measure a disk")?;
    log::debug!("{} measures as {model:?}", device.disks.name());
    Some(KnownDisk { identity: own.disks.identity(), model })
}
