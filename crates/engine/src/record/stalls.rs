//! Follows the kernel's counters, to tell the boot's waits for the disk from its work.

use crate::clock::Clock;
use linux::Host;
use linux::kernel::{pressure, reread};
use linux::mounts::volume::Volumes;
use linux::storage::disk::{Counters, Meter};
use model::history::Tick;
use model::units::{Bytes, Millis};
use rustix::fs::OFlags;
use std::collections::HashMap;
use std::fs::File;
use std::time::Duration;

/// When there are this many ticks, every second one is dropped. Ticks hold running totals, so only
/// detail is lost.
const MAX_TICKS: usize = 8192;

pub(crate) struct StallMeter<'a> {
    host: &'a Host,
    clock: &'a Clock,
    proc_stat: Option<File>,
    io_pressure: Option<File>,
    /// Each disk's meter and its counters at the last tick, by name.
    disks: HashMap<String, (Meter, Counters)>,
    last: CpuTimes,
}

/// The kernel's totals since it started, which on a long-running machine outgrow `Millis`.
#[derive(Clone, Copy, Default)]
struct CpuTimes {
    read_at: Millis,
    busy: Duration,
    iowait: Duration,
    io_pressure: Option<Duration>,
}

/// What the recorded disks did between two ticks.
#[derive(Default)]
struct DiskActivity {
    read: Bytes,
    /// The busy time of the busiest disk.
    busy: Millis,
    has_requests: bool,
}

impl<'a> StallMeter<'a> {
    pub fn new(host: &'a Host, clock: &'a Clock) -> Self {
        let open = |path| host.kernel.proc.open(path, OFlags::RDONLY).ok();
        let mut meter = Self {
            host,
            clock,
            proc_stat: open("stat"),
            io_pressure: open("pressure/io"),
            disks: HashMap::new(),
            last: CpuTimes::default(),
        };
        // The time until now was spent loading the plan, and the first tick must cover it too.
        let read_at = clock.timeline().ticks.last().map_or(Millis::ZERO, |tick| tick.ms);
        meter.last = CpuTimes { read_at, ..meter.cpu_times() };
        meter
    }

    /// Adds a tick to the timeline, and says whether a recorded disk read anything since the last.
    ///
    /// A wait for a server shows in no counter. So where there is one, the time in which the run
    /// `is_opening` new files and leaves the processors idle is taken for that.
    pub fn tick(&mut self, volumes: &Volumes, is_opening: bool) -> bool {
        let now = self.cpu_times();
        let last = std::mem::replace(&mut self.last, now);
        let disks = self.disk_activity(volumes);
        let since = |now: Duration, last: Duration| Millis::from(now.saturating_sub(last));
        let elapsed = now.read_at - last.read_at;
        // Time in which any CPU was working does not count as a stall, since the boot was making
        // progress.
        let idle = elapsed - since(now.busy, last.busy);
        let stalled = if self.clock.is_held() || (is_opening && volumes.has_remote()) {
            idle
        } else if disks.has_requests || disks.read > Bytes::ZERO || disks.busy > Millis::ZERO {
            idle.min(since(now.iowait, last.iowait))
        } else {
            Millis::ZERO
        };
        let pressure = now.io_pressure.zip(last.io_pressure).map(|(now, last)| since(now, last));

        let ticks = &mut self.clock.timeline().ticks;
        let before = ticks.last().copied().unwrap_or_default();
        if ticks.len() >= MAX_TICKS {
            *ticks = ticks.iter().copied().step_by(2).collect();
        }
        ticks.push(Tick {
            ms: now.read_at,
            stalled_ms: before.stalled_ms + stalled,
            pressure_ms: pressure.map(|pressure| before.pressure_ms.unwrap_or_default() + pressure),
            disk_busy_ms: before.disk_busy_ms + disks.busy.min(elapsed),
            read_bytes: before.read_bytes + disks.read,
        });
        disks.read > Bytes::ZERO
    }

    fn disk_activity(&mut self, volumes: &Volumes) -> DiskActivity {
        for disk in volumes.physical_disks() {
            if !self.disks.contains_key(&disk.name)
                && let Some(meter) = disk.meter(&self.host.kernel)
                && let Some(first) = meter.read()
            {
                self.disks.insert(disk.name.clone(), (meter, first));
            }
        }
        // If there is no disk to ask, we assume that any I/O wait is for one of ours.
        let mut activity =
            DiskActivity { has_requests: self.disks.is_empty(), ..DiskActivity::default() };
        for (meter, last) in self.disks.values_mut() {
            let Some(now) = meter.read() else { continue };
            activity.read += now.bytes - last.bytes;
            activity.busy = activity.busy.max(now.busy - last.busy);
            activity.has_requests |= now.in_flight > 0;
            *last = now;
        }
        activity
    }

    fn cpu_times(&self) -> CpuTimes {
        let table = self.proc_stat.as_ref().and_then(reread).unwrap_or_default();
        let ms_per_tick = 1000 / rustix::param::clock_ticks_per_second().max(1);
        let fields = table.split_whitespace().skip(1).take(7).flat_map(str::parse::<u64>);
        let times: Vec<_> =
            fields.map(|ticks| Duration::from_millis(ticks * ms_per_tick)).collect();
        let [user, nice, system, _idle, iowait, irq, softirq] =
            times.try_into().unwrap_or_default();
        let table = self.io_pressure.as_ref().and_then(reread);
        // The total is rounded here. Rounding each difference instead would lose a fraction at
        // every tick.
        let in_whole_ms =
            |time: Duration| Duration::new(time.as_secs(), time.subsec_millis() * 1_000_000);
        CpuTimes {
            read_at: self.clock.now(),
            busy: user + nice + system + irq + softirq,
            iowait,
            io_pressure: table.and_then(|table| pressure(&table, "some")).map(in_whole_ms),
        }
    }
}
