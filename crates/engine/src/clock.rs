//! The time of one boot: its phases, and how much of it went in waiting for the disk.
//!
//! Wall time counts from the start of the session. Work time is wall time without those waits: it
//! says where a boot from a warm cache would be, and so is the same from a fast disk and a slow one.

use linux::files::status::nanoseconds;
use linux::sync::lock;
use model::history::Tick;
use model::history::score::tick_at;
use model::plan::path::FilePath;
use model::plan::{MAX_PHASES, is_phase_name};
use model::units::Millis;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use std::ops::RangeInclusive;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

/// What has happened in the session so far. All times in it are wall time.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Timeline {
    /// The start of the session on the monotonic clock, which a process that takes over shares with
    /// us.
    pub(crate) began_us: u64,
    /// The phases so far. There is at least one, and a name may occur more than once.
    pub phases: Vec<PhaseMark>,
    pub ticks: Vec<Tick>,
    /// When the `end_unit` came up, if one is set.
    pub booted: Option<Millis>,
    /// When a display manager was seen running, or someone logged in at it.
    pub desktop: Option<Millis>,
    pub startup: Option<Startup>,
}

/// The end of systemd's start-up.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Startup {
    /// On the monotonic clock, which starts with the kernel.
    pub finished_us: u64,
    /// How long the firmware and the boot loader took before that, or zero.
    pub firmware_us: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PhaseMark {
    pub name: String,
    pub start: Millis,
    /// When the boot was allowed to go on, or None while it is still held.
    pub released: Option<Millis>,
}

pub struct Clock {
    pub(crate) began_us: u64,
    timeline: Mutex<Timeline>,
    /// The file on a server that the workload has opened last. Work time cannot tell how far it has
    /// come there, because the kernel does not count most waits for a server as I/O.
    pub(crate) latest_remote_open: Mutex<Option<FilePath>>,
}

impl Clock {
    pub fn start(first_phase: &str) -> Self {
        let first = PhaseMark { name: first_phase.into(), start: Millis::ZERO, released: None };
        let began_us = monotonic_us();
        Self::resume(Timeline { began_us, phases: vec![first], ..Timeline::default() })
    }

    pub fn resume(timeline: Timeline) -> Self {
        let began_us = timeline.began_us;
        Self { began_us, timeline: Mutex::new(timeline), latest_remote_open: Mutex::default() }
    }

    pub fn now(&self) -> Millis {
        Duration::from_micros(monotonic_us().saturating_sub(self.began_us)).into()
    }

    /// The dates, by the clock that dates files, from the start of the session until now. They are
    /// counted back from now, because that clock may have been set meanwhile.
    pub(crate) fn dates_ns(&self) -> RangeInclusive<i64> {
        let date = clock_gettime(ClockId::Realtime);
        let now_ns = nanoseconds(date.tv_sec, date.tv_nsec);
        now_ns.saturating_sub(i64::from(self.now().0) * 1_000_000)..=now_ns
    }

    pub(crate) fn work_time(&self) -> Millis {
        let now = self.now();
        self.timeline().work_time_at(now)
    }

    pub(crate) fn is_held(&self) -> bool {
        self.timeline().phases.iter().any(|phase| phase.released.is_none())
    }

    /// Locks the timeline. Every thread of the session needs it, so release it quickly.
    pub fn timeline(&self) -> MutexGuard<'_, Timeline> {
        lock(&self.timeline)
    }
}

impl Timeline {
    /// Checks a timeline that came from another process for what the rest of the code relies on.
    pub fn is_valid(&self) -> bool {
        (1..=MAX_PHASES).contains(&self.phases.len())
            && self.phases.iter().all(|phase| is_phase_name(&phase.name))
            && self.ticks.is_sorted_by(|a, b| a.ms <= b.ms && a.stalled_ms <= b.stalled_ms)
    }

    /// Returns when systemd finished, and systemd's own figure for the boot. Returns None if it
    /// finished before the session began.
    pub(crate) fn startup_times(&self) -> Option<(Millis, Millis)> {
        let Startup { finished_us, firmware_us } = self.startup?;
        let millis = |us| Duration::from_micros(us).into();
        let since_start = finished_us.checked_sub(self.began_us)?;
        Some((millis(since_start), millis(finished_us.saturating_add(firmware_us))))
    }

    pub(crate) fn work_time_at(&self, time: Millis) -> Millis {
        time - tick_at(&self.ticks, time).stalled_ms
    }

    /// The index of the phase that was under way at `time`.
    pub(crate) fn phase_at(&self, time: Millis) -> usize {
        self.phases.partition_point(|phase| phase.start <= time).saturating_sub(1)
    }

    /// How long the phase under way at `time` had worked by then.
    pub(crate) fn work_time_in_phase(&self, time: Millis) -> Millis {
        let released = self.phases[self.phase_at(time)].released.unwrap_or(time);
        self.work_time_at(time) - self.work_time_at(released)
    }

    /// How long the disks have been busy with reads, whoever asked for them.
    pub fn time_reading(&self) -> Millis {
        let reading = self.ticks.windows(2).filter(|pair| pair[1].read_bytes > pair[0].read_bytes);
        reading.map(|pair| pair[1].disk_busy_ms - pair[0].disk_busy_ms).sum()
    }
}

/// The date that a file would get now.
pub(crate) fn date_ns() -> i64 {
    let date = clock_gettime(ClockId::RealtimeCoarse);
    nanoseconds(date.tv_sec, date.tv_nsec)
}

pub(crate) fn monotonic_us() -> u64 {
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec.cast_unsigned() * 1_000_000 + u64::try_from(now.tv_nsec).unwrap_or(0) / 1000
}
