//! How much memory the page cache may take, within the machine and within our cgroups.

use super::kernel::{Kernel, field, pressure_us};
use super::mountinfo;
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Room {
    pub total: u64,
    /// Free, or held by caches that could give way.
    pub available: u64,
}

/// The names of one cgroup version's files and fields.
struct Version {
    limits: &'static [&'static str],
    usage: &'static str,
    caches: [&'static str; 2],
}

const V1: Version = Version {
    limits: &["memory.limit_in_bytes"],
    usage: "memory.usage_in_bytes",
    caches: ["total_active_file", "total_inactive_file"],
};
const V2: Version = Version {
    limits: &["memory.max", "memory.high"],
    usage: "memory.current",
    caches: ["active_file", "inactive_file"],
};

pub struct Memory {
    /// Our cgroup and those above it that have a limit: directory under `/sys`, limit, version.
    limited: Vec<(String, u64, &'static Version)>,
}

impl Memory {
    pub fn new(kernel: &Kernel) -> Self {
        let mounts = mountinfo::parse(&kernel.own.bytes("mountinfo").unwrap_or_default());
        let unified = mounts.iter().find(|mount| mount.kind == "cgroup2");
        let unified = unified.and_then(|mount| str::from_utf8(mount.point.below(b"/sys")?).ok());
        let mut limited = Vec::new();
        for line in kernel.own.text("cgroup").unwrap_or_default().lines() {
            let (top, version, mut group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
                [_, "", group] => (unified.unwrap_or("fs/cgroup"), &V2, group),
                [_, "memory", group] => ("fs/cgroup/memory", &V1, group),
                _ => continue,
            };
            loop {
                let dir = format!("{top}{group}");
                let limits = version.limits.iter();
                let limit = limits.filter_map(|f| kernel.sys.number(&format!("{dir}/{f}"))).min();
                // Version 1 writes "no limit" as a huge number.
                limited.extend(limit.filter(|&l| l < 1 << 60).map(|l| (dir, l, version)));
                let Some((parent, _)) = group.rsplit_once('/') else { break };
                group = parent;
            }
        }
        Self { limited }
    }

    pub fn room(&self, kernel: &Kernel) -> Room {
        let table = kernel.proc.text("meminfo").unwrap_or_default();
        let bytes = |key| field(&table, key).map_or(u64::MAX, |kib| kib * 1024);
        let mut room = Room { total: bytes("MemTotal:"), available: bytes("MemAvailable:") };
        for (dir, limit, version) in &self.limited {
            let usage = kernel.sys.number(&format!("{dir}/{}", version.usage)).unwrap_or(0);
            let table = kernel.sys.text(&format!("{dir}/memory.stat")).unwrap_or_default();
            let caches: u64 = version.caches.iter().filter_map(|key| field(&table, key)).sum();
            room.total = room.total.min(*limit);
            room.available = room.available.min(limit.saturating_sub(usage.saturating_sub(caches)));
        }
        room
    }
}

/// How long every task has waited for memory. Zero where the kernel reports no pressure.
pub fn stalled(kernel: &Kernel) -> Duration {
    let table = kernel.proc.text("pressure/memory").unwrap_or_default();
    Duration::from_micros(pressure_us(&table, "full").unwrap_or(0))
}

/// The pages that reclaim has taken so far, for the machine or for any cgroup.
pub fn reclaimed_pages(kernel: &Kernel) -> u64 {
    let table = kernel.proc.text("vmstat").unwrap_or_default();
    ["pgsteal_file", "pgsteal_anon"].iter().filter_map(|key| field(&table, key)).sum()
}
