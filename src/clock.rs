//! The time of one boot: its phases, and how much of it went in waiting for the disk.

use crate::history::Tick;
use crate::history::score::tick_at;
use crate::plan::MAX_PHASES;
use crate::plan::trace::is_phase_name;
use crate::sync::lock;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use std::sync::Mutex;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Timeline {
    /// On the monotonic clock, which is the same for the process that takes over.
    began_us: u64,
    /// Never empty. A name may come more than once.
    pub phases: Vec<PhaseMark>,
    pub ticks: Vec<Tick>,
    /// When the unit that stands for "booted" came up, if one is set.
    pub booted_ms: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PhaseMark {
    pub name: String,
    pub start_ms: u32,
    /// None while the boot is held.
    pub released_ms: Option<u32>,
}

pub struct Clock {
    began_us: u64,
    timeline: Mutex<Timeline>,
}

impl Clock {
    pub fn start(first_phase: &str) -> Self {
        let phases = vec![PhaseMark { name: first_phase.into(), start_ms: 0, released_ms: None }];
        Self::resume(Timeline { began_us: monotonic_us(), phases, ticks: vec![], booted_ms: None })
    }

    pub fn resume(timeline: Timeline) -> Self {
        Self { began_us: timeline.began_us, timeline: Mutex::new(timeline) }
    }

    pub fn now_ms(&self) -> u32 {
        u32::try_from(monotonic_us().saturating_sub(self.began_us) / 1000).unwrap_or(u32::MAX)
    }

    /// The time so far without the stalls: where a boot from a warm cache would be.
    pub fn work_ms(&self) -> u32 {
        let now_ms = self.now_ms();
        self.with(|timeline| timeline.work_ms_at(now_ms))
    }

    pub fn is_held(&self) -> bool {
        self.with(|timeline| timeline.phases.iter().any(|phase| phase.released_ms.is_none()))
    }

    pub fn with<T>(&self, action: impl FnOnce(&mut Timeline) -> T) -> T {
        action(&mut lock(&self.timeline))
    }
}

impl Timeline {
    /// Whether the rest of the code can rely on it, when it comes from another process.
    pub fn is_sound(&self) -> bool {
        (1..=MAX_PHASES).contains(&self.phases.len())
            && self.phases.iter().all(|phase| is_phase_name(&phase.name))
            && self.ticks.is_sorted_by(|a, b| a.ms <= b.ms && a.stalled_ms <= b.stalled_ms)
    }

    pub fn work_ms_at(&self, ms: u32) -> u32 {
        ms.saturating_sub(tick_at(&self.ticks, ms).stalled_ms)
    }

    /// The index of the phase that was under way at `ms`.
    pub fn phase_at(&self, ms: u32) -> usize {
        self.phases.partition_point(|phase| phase.start_ms <= ms).saturating_sub(1)
    }

    /// How much work the phase under way at `ms` had done by then.
    pub fn ms_into_phase(&self, ms: u32) -> u32 {
        let released_ms = self.phases[self.phase_at(ms)].released_ms.unwrap_or(ms);
        self.work_ms_at(ms).saturating_sub(self.work_ms_at(released_ms))
    }
}

pub fn monotonic_us() -> u64 {
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec as u64 * 1_000_000 + now.tv_nsec as u64 / 1000
}
