//! Tells one process and its descendants from the rest of the machine.
//!
//! `/proc` cannot do that, because a process has often ended before we hear of its opens. perf
//! reports each fork before the child runs.

use linux::kernel::Kernel;
use linux::sys::perf::{FORK, PerfStream, records};
use std::collections::HashSet;
use std::io;

pub struct Descendants {
    streams: Vec<PerfStream>,
    pids: HashSet<i32>,
}

impl Descendants {
    /// Follows `ancestor`, and what it starts from now on.
    pub fn of(kernel: &Kernel, ancestor: i32) -> io::Result<Self> {
        let streams = kernel.cpus().into_iter().map(|cpu| PerfStream::forks(ancestor, cpu));
        Ok(Self { streams: streams.collect::<io::Result<_>>()?, pids: [ancestor].into() })
    }

    pub fn contains(&mut self, pid: i32) -> bool {
        if !self.pids.contains(&pid) {
            self.catch_up();
        }
        self.pids.contains(&pid)
    }

    /// Reads the pending forks. Call it now and then, because the kernel's buffer holds only a few
    /// thousand.
    pub(crate) fn catch_up(&mut self) {
        let mut bytes = Vec::new();
        for stream in &mut self.streams {
            stream.read_into(&mut bytes);
        }
        let forks = records(&bytes).filter(|record| record.u32(0) == Some(FORK));
        self.pids.extend(forks.filter_map(|fork| Some(fork.u32(8)?.cast_signed())));
    }
}
