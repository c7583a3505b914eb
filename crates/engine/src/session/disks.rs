//! What each disk has done during a session.

use crate::replay::stats::GaugedDisks;
use crate::replay::strategy;
use crate::settings::Settings;
use linux::Host;
use linux::mounts::volume::Volumes;
use linux::storage::disk::{Counters, Disk};
use model::history::DiskOutcome;
use model::plan::Plan;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Each disk's counters from when the session first saw it, by name.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct DiskCounters(BTreeMap<String, Counters>);

impl DiskCounters {
    pub fn add(&mut self, host: &Host, volumes: &Volumes) {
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
        gauged: &GaugedDisks,
    ) -> Vec<DiskOutcome> {
        let mut outcomes: Vec<DiskOutcome> = Vec::new();
        for volume in volumes.iter() {
            let strategy = strategy::choose(volume, settings, plan);
            let strategy = strategy.with_gauged(gauged.get(&volume.disk_name()));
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

fn counters(host: &Host, disk: &Disk) -> Counters {
    disk.meter(&host.kernel).and_then(|meter| meter.read()).unwrap_or_default()
}
