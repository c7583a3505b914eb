//! Notices when the boot waits for a read. A disk's own counters cannot tell its reads from ours.

use super::window::Contention;
use crate::host::kernel::{Kernel, field};
use rustix::fs::OFlags;
use std::fs::File;
use std::io::{Read, Seek};
use std::time::{Duration, Instant};

const CHECK_PERIOD: Duration = Duration::from_millis(8);
/// One demand read is usually followed by more.
const LINGERS: Duration = Duration::from_millis(100);

pub struct Demand {
    statistics: Option<File>,
    table: String,
    checked: Instant,
    seen: Option<Instant>,
}

impl Demand {
    pub fn new(kernel: &Kernel) -> Self {
        let statistics = kernel.proc.open("stat", OFlags::RDONLY).ok();
        Self { statistics, table: String::new(), checked: Instant::now(), seen: None }
    }

    pub fn contention(&mut self) -> Contention {
        if self.checked.elapsed() > CHECK_PERIOD {
            self.checked = Instant::now();
            if self.blocked_tasks().is_some_and(|tasks| tasks > 0) {
                self.seen = Some(self.checked);
            }
        }
        match self.seen {
            Some(seen) if seen.elapsed() < LINGERS => Contention::Demand,
            _ => Contention::Boot,
        }
    }

    fn blocked_tasks(&mut self) -> Option<u64> {
        let file = self.statistics.as_mut()?;
        self.table.clear();
        file.rewind().and_then(|()| file.read_to_string(&mut self.table)).ok()?;
        field(&self.table, "procs_blocked")
    }
}
