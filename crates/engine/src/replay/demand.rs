//! Notices when the boot is waiting for a read, so that replay can shrink its window.
//!
//! A disk's counters cannot tell the boot's reads from ours. But replay seldom blocks, so a
//! task that `/proc/stat` shows as blocked on I/O is taken to belong to the boot.

use linux::kernel::{Kernel, field};
use rustix::fs::OFlags;
use std::fs::File;
use std::io::{Read, Seek};
use std::time::{Duration, Instant};

const CHECK_PERIOD: Duration = Duration::from_millis(8);
/// The boot counts as waiting for this long, because one miss is usually followed by more.
const WAIT_LASTS: Duration = Duration::from_millis(100);

pub(crate) struct DemandWatch {
    proc_stat: Option<File>,
    table: String,
    checked: Instant,
    /// When a task was last found blocked on I/O.
    seen: Option<Instant>,
}

impl DemandWatch {
    pub fn new(kernel: &Kernel) -> Self {
        let proc_stat = kernel.proc.open("stat", OFlags::RDONLY).ok();
        Self { proc_stat, table: String::new(), checked: Instant::now(), seen: None }
    }

    pub(crate) fn is_boot_waiting(&mut self) -> bool {
        if self.checked.elapsed() > CHECK_PERIOD {
            self.checked = Instant::now();
            if self.blocked_tasks().is_some_and(|tasks| tasks > 0) {
                self.seen = Some(self.checked);
            }
        }
        self.seen.is_some_and(|seen| seen.elapsed() < WAIT_LASTS)
    }

    fn blocked_tasks(&mut self) -> Option<u64> {
        let file = self.proc_stat.as_mut()?;
        self.table.clear();
        file.rewind().and_then(|()| file.read_to_string(&mut self.table)).ok()?;
        field(&self.table, "procs_blocked")
    }
}
