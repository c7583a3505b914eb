//! What each disk has done since the session began, by the kernel's own counters.

use crate::history::DiskOutcome;
use crate::host::Host;
use crate::host::disk::Counters;
use crate::host::volume::{Volume, Volumes};
use crate::plan::Plan;
use crate::replay::strategy;
use crate::settings::Settings;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Each disk's counters when it was first seen.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DiskLog(BTreeMap<String, Counters>);

impl DiskLog {
    pub fn notice(&mut self, host: &Host, volumes: &Volumes) {
        for volume in volumes.iter() {
            self.0.entry(volume.disk_name()).or_insert_with(|| counters(host, volume));
        }
    }

    pub fn outcomes(
        &self,
        host: &Host,
        volumes: &Volumes,
        settings: &Settings,
        plan: &Plan,
    ) -> Vec<DiskOutcome> {
        let mut outcomes: Vec<DiskOutcome> = Vec::new();
        for volume in volumes.iter() {
            let (name, strategy) = (volume.disk_name(), strategy::choose(volume, settings, plan));
            match outcomes.iter_mut().find(|disk| disk.name == name && disk.strategy == strategy) {
                Some(disk) => disk.mount_points.push(volume.point.clone()),
                None => {
                    let now = counters(host, volume);
                    let first = self.0.get(&name).unwrap_or(&now);
                    outcomes.push(DiskOutcome {
                        mount_points: vec![volume.point.clone()],
                        rotational: volume.device.as_ref().is_some_and(|at| at.disk.rotational),
                        requests: now.requests.saturating_sub(first.requests),
                        bytes: now.bytes.saturating_sub(first.bytes),
                        busy_ms: now.busy_ms.saturating_sub(first.busy_ms),
                        name,
                        strategy,
                    });
                }
            }
        }
        outcomes
    }
}

fn counters(host: &Host, volume: &Volume) -> Counters {
    let meter = volume.device.as_ref().and_then(|device| device.disk.meter(&host.kernel));
    meter.and_then(|meter| meter.read()).unwrap_or_default()
}
