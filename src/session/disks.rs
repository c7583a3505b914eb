//! What each disk has done during a session, and when its model is measured anew.

use crate::history::DiskOutcome;
use crate::host::Host;
use crate::host::disk::Counters;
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
        for volume in volumes.iter() {
            self.0.entry(volume.disk_name()).or_insert_with(|| counters(host, volume));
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
            let (name, strategy) = (volume.disk_name(), strategy::choose(volume, settings, plan));
            let is_same = |disk: &&mut DiskOutcome| disk.name == name && disk.strategy == strategy;
            if let Some(disk) = outcomes.iter_mut().find(is_same) {
                disk.mount_points.push(volume.point.clone());
                continue;
            }
            let now = counters(host, volume);
            let first = self.0.get(&name).unwrap_or(&now);
            outcomes.push(DiskOutcome {
                mount_points: vec![volume.point.clone()],
                rotational: volume.disk().is_some_and(|disk| disk.rotational),
                requests: now.requests.saturating_sub(first.requests),
                bytes: now.bytes - first.bytes,
                busy_ms: now.busy - first.busy,
                name,
                strategy,
            });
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
        let Some(disk) = volume.disk() else { continue };
        let is_known = known.iter().any(|known| known.identity == disk.identity);
        if (!is_known || is_doubted(&disk.name))
            && !done.contains(&disk)
            && let Some(measured) = measure_disk(host, volumes, volume, plan)
        {
            done.push(disk);
            known.retain(|known| known.identity != disk.identity);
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

fn counters(host: &Host, volume: &Volume) -> Counters {
    let meter = volume.disk().and_then(|disk| disk.meter(&host.kernel));
    meter.and_then(|meter| meter.read()).unwrap_or_default()
}

fn measure_disk(host: &Host, volumes: &Volumes, volume: &Volume, plan: &Plan) -> Option<KnownDisk> {
    let device = volume.device.as_ref()?;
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
    addresses.retain(|address| address.offset() < device.size);
    addresses.sort_unstable();
    if addresses.len() < MIN_ADDRESSES {
        addresses = (0..256).map(|step| DiskAddr(0) + device.size / 256 * step).collect();
    }
    let direct = device.open(&host.kernel, OFlags::DIRECT).or_log("open a disk")?;
    if let Some(meter) = device.disk.meter(&host.kernel) {
        wait_until_quiet(&meter);
    }
    let model = measure(&direct, device.size, &addresses).or_log("measure a disk")?;
    log::debug!("{} measures as {model:?}", device.disk.name);
    Some(KnownDisk { identity: device.disk.identity.clone(), model })
}
