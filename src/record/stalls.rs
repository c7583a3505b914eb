//! Follows the kernel's counters, to tell the boot's waits for the disk from its work.

use crate::clock::Clock;
use crate::history::Tick;
use crate::host::Host;
use crate::host::disk::{Counters, Meter};
use crate::host::kernel::{pressure_us, reread};
use crate::host::volume::Volumes;
use rustix::fs::OFlags;
use std::collections::HashMap;
use std::fs::File;

/// Past this, every other tick is dropped. They hold totals, so only detail is lost.
const MAX_TICKS: usize = 8192;

pub struct Stalls<'a> {
    host: &'a Host,
    clock: &'a Clock,
    processors: Option<File>,
    pressure: Option<File>,
    disks: HashMap<String, (Meter, Counters)>,
    last: Reading,
}

#[derive(Clone, Copy, Default)]
struct Reading {
    ms: u32,
    busy_ms: u64,
    iowait_ms: u64,
    pressure_ms: Option<u64>,
}

impl<'a> Stalls<'a> {
    pub fn new(host: &'a Host, clock: &'a Clock) -> Self {
        let open = |path| host.kernel.proc.open(path, OFlags::RDONLY).ok();
        let (processors, pressure) = (open("stat"), open("pressure/io"));
        let mut stalls = Self {
            host,
            clock,
            processors,
            pressure,
            disks: HashMap::new(),
            last: Reading::default(),
        };
        // The time before the first reading is ours, and it went on loading the plan.
        let ms = clock.with(|timeline| timeline.ticks.last().map_or(0, |tick| tick.ms));
        stalls.last = Reading { ms, ..stalls.read() };
        stalls
    }

    /// Adds a tick to the timeline, and says whether a recorded disk read anything since the last.
    pub fn tick(&mut self, volumes: &Volumes) -> bool {
        let now = self.read();
        let last = std::mem::replace(&mut self.last, now);
        let (read_bytes, disk_ms, waiting) = self.disk_work(volumes);
        let wall_ms = u64::from(now.ms - last.ms);
        // With one processor's worth of work done, the boot was not standing still.
        let still_ms = wall_ms.saturating_sub(now.busy_ms.saturating_sub(last.busy_ms));
        let stalled_ms = match (self.clock.is_held(), waiting || read_bytes > 0 || disk_ms > 0) {
            (true, _) => still_ms,
            (false, true) => still_ms.min(now.iowait_ms.saturating_sub(last.iowait_ms)),
            (false, false) => 0,
        };
        let pressure_ms = now.pressure_ms.zip(last.pressure_ms).map(|(a, b)| a.saturating_sub(b));
        self.clock.with(|timeline| {
            let before = timeline.ticks.last().copied().unwrap_or_default();
            if timeline.ticks.len() >= MAX_TICKS {
                timeline.ticks = timeline.ticks.iter().copied().step_by(2).collect();
            }
            timeline.ticks.push(Tick {
                ms: now.ms,
                stalled_ms: before.stalled_ms + stalled_ms as u32,
                pressure_ms: pressure_ms.map(|ms| before.pressure_ms.unwrap_or(0) + ms as u32),
                disk_busy_ms: before.disk_busy_ms + disk_ms.min(wall_ms) as u32,
                read_bytes: before.read_bytes + read_bytes,
            });
        });
        read_bytes > 0
    }

    /// Bytes read, the busiest disk's busy time, and whether any request is under way.
    fn disk_work(&mut self, volumes: &Volumes) -> (u64, u64, bool) {
        for disk in volumes.iter().filter_map(|volume| Some(&volume.device.as_ref()?.disk)) {
            if !self.disks.contains_key(&disk.name) {
                let meter = disk.meter(&self.host.kernel);
                let first = meter.and_then(|meter| meter.read().map(|first| (meter, first)));
                self.disks.extend(first.map(|first| (disk.name.clone(), first)));
            }
        }
        let (mut bytes, mut busy_ms, mut waiting) = (0, 0, self.disks.is_empty());
        for (meter, last) in self.disks.values_mut() {
            let Some(now) = meter.read() else { continue };
            bytes += now.bytes.saturating_sub(last.bytes);
            busy_ms = busy_ms.max(now.busy_ms.saturating_sub(last.busy_ms));
            waiting |= now.in_flight > 0;
            *last = now;
        }
        (bytes, busy_ms, waiting)
    }

    fn read(&self) -> Reading {
        let table = self.processors.as_ref().and_then(reread).unwrap_or_default();
        let ms_per_tick = 1000 / rustix::param::clock_ticks_per_second().max(1);
        let fields = table.split_whitespace().skip(1).take(7).flat_map(str::parse::<u64>);
        let times: Vec<u64> = fields.map(|ticks| ticks * ms_per_tick).collect();
        let [user, nice, system, _idle, iowait_ms, irq, softirq] =
            times.try_into().unwrap_or([0; 7]);
        let pressure = self.pressure.as_ref().and_then(reread);
        Reading {
            ms: self.clock.now_ms(),
            busy_ms: user + nice + system + irq + softirq,
            iowait_ms,
            pressure_ms: pressure.and_then(|table| pressure_us(&table, "some")).map(|us| us / 1000),
        }
    }
}
