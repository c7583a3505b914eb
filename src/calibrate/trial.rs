//! A trial under way, and when it must end.

use super::narrow;
use super::readahead::LoweredReadahead;
use crate::host::Host;
use crate::host::disk::Meter;
use crate::host::volume::Volumes;
use crate::plan::path::FilePath;
use crate::replay::{Job, Replay};
use crate::units::{Millis, Pages};
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::time::Duration;

/// The disk's readahead stays down until this is dropped.
pub(crate) struct Trial {
    limits: TrialLimits,
    meter: Meter,
    _readahead: LoweredReadahead,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TrialLimits {
    mount_point: FilePath,
    /// By this work time, the boot is past the last page that was left out.
    until: Millis,
    /// Past this count of the disk's requests, the boot is reading something new page by page.
    max_requests: u64,
}

impl Trial {
    /// How often `is_over` should be asked.
    pub(crate) const CHECK_PERIOD: Duration = Duration::from_millis(100);

    /// Begins one on the first disk that stands to gain, if the plan has a budget for it.
    pub(super) fn begin(
        replay: &Replay,
        host: &Host,
        volumes: &Volumes,
        runtime_dir: &Path,
    ) -> Option<Self> {
        if replay.plan().next_boot.trial_budget == Millis::ZERO {
            return None;
        }
        let jobs = replay.jobs(volumes);
        jobs.iter().find_map(|job| Self::begin_on(job, replay, host, volumes, runtime_dir))
    }

    /// Carries on with the trial of a process that has handed over.
    pub(crate) fn resume(
        limits: TrialLimits,
        host: &Host,
        volumes: &Volumes,
        runtime_dir: &Path,
    ) -> Option<Self> {
        let device = volumes.holding(&limits.mount_point)?.device.as_ref()?;
        let meter = device.disk.meter(&host.kernel)?;
        let readahead = LoweredReadahead::new(&host.kernel, device, runtime_dir)?;
        Some(Self { limits, meter, _readahead: readahead })
    }

    /// Restores the readahead, and returns what `resume` needs.
    pub(crate) fn suspend(self) -> TrialLimits {
        self.limits
    }

    pub(crate) fn is_over(&self, progress: Millis) -> bool {
        progress > self.limits.until
            || self.meter.read().is_none_or(|now| now.requests > self.limits.max_requests)
    }

    fn begin_on(
        job: &Job,
        replay: &Replay,
        host: &Host,
        volumes: &Volumes,
        runtime_dir: &Path,
    ) -> Option<Self> {
        let (plan, volume) = (replay.plan(), &job.files.first()?.volume);
        // btrfs has a readahead setting of its own.
        let wanted: Vec<_> = (job.files.iter())
            .filter(|file| file.volume.number == volume.number && file.volume.kind != "btrfs")
            .map(|file| (file.index, replay.wanted(file.index)))
            .collect();
        let budget_s = plan.next_boot.trial_budget.as_secs_f64();
        let chosen = narrow::trial(plan, &wanted, &job.strategy.model, budget_s)?;
        let planned_reads: usize = wanted.iter().map(|(_, pages)| pages.ranges().count()).sum();
        let left_out: Pages = chosen.iter().map(|(_, pages)| pages.count()).sum();
        let requests = volume.disk()?.meter(&host.kernel)?.read()?.requests;
        let limits = TrialLimits {
            mount_point: volume.point.clone(),
            until: plan.duration() * 3 / 2,
            max_requests: requests + 2 * planned_reads as u64 + left_out.0,
        };
        let trial = Self::resume(limits, host, volumes, runtime_dir)?;
        log::debug!("{left_out} pages are left out of this replay, to narrow the plan");
        for (index, pages) in chosen {
            replay.leave_out(index, pages);
        }
        Some(trial)
    }
}
