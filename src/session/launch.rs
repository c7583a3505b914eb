//! What a session offers a launch, which is under way before the session begins.

use super::Session;
use crate::plan::path::FilePath;
use std::os::fd::BorrowedFd;
use std::time::Duration;

impl Session {
    /// Records a file that was opened before the session began.
    pub fn include(&self, file: BorrowedFd) {
        self.recorder.iter().for_each(|recorder| recorder.include(file));
    }

    /// The files opened so far, in order, less the first `known`.
    pub fn opened_after(&self, known: usize) -> Vec<FilePath> {
        self.recorder.as_ref().map(|recorder| recorder.opened_after(known)).unwrap_or_default()
    }

    /// How long the disks have been busy with reads, whoever asked for them.
    pub fn time_reading(&self) -> Duration {
        self.clock.with(|timeline| {
            let reading =
                timeline.ticks.windows(2).filter(|at| at[1].read_bytes > at[0].read_bytes);
            let busy_ms = reading.map(|at| u64::from(at[1].disk_busy_ms - at[0].disk_busy_ms));
            Duration::from_millis(busy_ms.sum())
        })
    }
}
