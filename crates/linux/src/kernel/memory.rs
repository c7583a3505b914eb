//! How much memory the page cache may take, within the machine and within our cgroups.

use super::cgroup::{self, CgroupVersion};
use super::{Kernel, field, pressure};
use model::units::Bytes;
use std::time::{Duration, Instant};

/// cgroup v1 writes "no limit" as a number above this.
const UNLIMITED: u64 = 1 << 60;

#[derive(Clone, Copy, Debug)]
pub struct Room {
    pub total: Bytes,
    /// Memory that is free, or holds caches that the kernel could reclaim.
    pub available: Bytes,
}

/// The names of one cgroup version's files and fields.
struct CgroupFiles {
    limits: &'static [&'static str],
    usage: &'static str,
    caches: [&'static str; 2],
}

const V1: CgroupFiles = CgroupFiles {
    limits: &["memory.limit_in_bytes"],
    usage: "memory.usage_in_bytes",
    caches: ["total_active_file", "total_inactive_file"],
};
const V2: CgroupFiles = CgroupFiles {
    limits: &["memory.max", "memory.high"],
    usage: "memory.current",
    caches: ["active_file", "inactive_file"],
};

struct Cgroup {
    /// The cgroup's directory, relative to `/sys`.
    dir: String,
    limit: Bytes,
    files: &'static CgroupFiles,
}

pub struct Memory {
    /// Those of our cgroup and its ancestors that have a memory limit.
    limited: Vec<Cgroup>,
}

impl Memory {
    pub fn new(kernel: &Kernel) -> Self {
        let mut limited = Vec::new();
        for (dir, version) in cgroup::own_and_above(kernel, "memory") {
            let files = match version {
                CgroupVersion::V1 => &V1,
                CgroupVersion::V2 => &V2,
            };
            let read = |name| kernel.sys.number(&format!("{dir}/{name}"));
            if let Some(limit @ ..UNLIMITED) = files.limits.iter().filter_map(read).min() {
                limited.push(Cgroup { dir, limit: Bytes(limit), files });
            }
        }
        Self { limited }
    }

    pub fn is_limited(&self) -> bool {
        !self.limited.is_empty()
    }

    /// The tightest of the machine's figures and the cgroups'.
    pub fn room(&self, kernel: &Kernel) -> Room {
        let table = kernel.proc.text("meminfo").unwrap_or_default();
        let size = |key| field(&table, key).map_or(Bytes::MAX, Bytes::kib);
        let mut room = Room { total: size("MemTotal:"), available: size("MemAvailable:") };
        for Cgroup { dir, limit, files } in &self.limited {
            let usage = Bytes(kernel.sys.number(&format!("{dir}/{}", files.usage)).unwrap_or(0));
            let table = kernel.sys.text(&format!("{dir}/memory.stat")).unwrap_or_default();
            let caches = Bytes(files.caches.iter().filter_map(|key| field(&table, key)).sum());
            room.total = room.total.min(*limit);
            room.available = room.available.min(*limit - (usage - caches));
        }
        room
    }
}

/// The total time for which all tasks were stalled on memory. It is zero if the kernel reports no
/// pressure.
pub fn stalled(kernel: &Kernel) -> Duration {
    let table = kernel.proc.text("pressure/memory").unwrap_or_default();
    pressure(&table, "full").unwrap_or_default()
}

/// How many pages the kernel has reclaimed so far. This includes reclaim that a cgroup's limit has
/// caused.
pub fn reclaimed_pages(kernel: &Kernel) -> u64 {
    let table = kernel.proc.text("vmstat").unwrap_or_default();
    ["pgsteal_file", "pgsteal_anon"].iter().filter_map(|key| field(&table, key)).sum()
}

/// The size of the machine's page cache.
pub fn cached(kernel: &Kernel) -> Bytes {
    let table = kernel.proc.text("meminfo").unwrap_or_default();
    ["Buffers:", "Cached:"].iter().filter_map(|key| field(&table, key)).map(Bytes::kib).sum()
}

/// Tells whether the kernel has reclaimed memory, and is cheap to ask often.
pub struct ReclaimWatch<'a> {
    kernel: &'a Kernel,
    at_start: u64,
    checked: Instant,
    has_happened: bool,
}

impl<'a> ReclaimWatch<'a> {
    const PERIOD: Duration = Duration::from_millis(500);

    pub fn new(kernel: &'a Kernel) -> Self {
        let at_start = reclaimed_pages(kernel);
        Self { kernel, at_start, checked: Instant::now(), has_happened: false }
    }

    pub fn has_happened(&mut self) -> bool {
        if !self.has_happened && self.checked.elapsed() > Self::PERIOD {
            self.checked = Instant::now();
            self.has_happened = reclaimed_pages(self.kernel) > self.at_start;
        }
        self.has_happened
    }
}
