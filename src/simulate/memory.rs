//! Ends a simulation with an error before the process's memory limit would abort it.

use anyhow::{Result, ensure};
use linux::kernel::field;
use model::units::Bytes;
use rustix::process::{Resource, getrlimit};

/// A table that grows needs twice its size beside the old one, and all tables may grow at once.
const GROWTH: u64 = 3;
/// A step allocates 128 KiB at the very most, and usually a few bytes.
const STEPS_PER_CHECK: usize = 2048;

pub(super) struct MemoryGuard {
    limit: Option<u64>,
    steps: usize,
}

impl Default for MemoryGuard {
    fn default() -> Self {
        let limits = [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current);
        Self { limit: limits.into_iter().flatten().min(), steps: 0 }
    }
}

impl MemoryGuard {
    /// Counts work that may have allocated.
    pub(super) fn count(&mut self, steps: usize) {
        self.steps = self.steps.saturating_add(steps);
    }

    pub(super) fn check(&mut self) -> Result<()> {
        self.count(1);
        let Some(limit) = self.limit.filter(|_| self.steps >= STEPS_PER_CHECK) else {
            return Ok(());
        };
        self.steps = 0;
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let size = Bytes::kib(field(&status, "VmSize:").unwrap_or(0));
        ensure!(
            size.0 <= limit / GROWTH,
            "the simulation could outgrow this process's memory limit of {} MiB: raise `ulimit -v` \
             or `ulimit -d`, or simulate less at once",
            limit >> 20
        );
        Ok(())
    }
}
