//! A thread that samples the whole machine's page faults.

use super::fault_records::{FaultTracker, FaultedPages};
use linux::Host;
use linux::logging::OrLog;
use linux::sync::join;
use linux::sys::mapping::machine_page;
use linux::sys::perf::PerfStream;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// Each sampled CPU costs a buffer of half a MiB. On a larger machine, the remaining CPUs are not
/// sampled.
const MAX_CPUS: usize = 64;
/// The workload waits for sampling to begin, so that its `mmap`s are seen, but no longer than this.
const MAX_START_DELAY: Duration = Duration::from_millis(200);

/// Dropping it ends the thread.
pub(super) struct FaultSampler {
    stop: Arc<OwnedFd>,
    thread: Option<JoinHandle<Option<FaultedPages>>>,
}

impl FaultSampler {
    pub(super) fn start(host: &Host, is_major_only: bool) -> Option<Self> {
        let stop = Arc::new(eventfd(0, EventfdFlags::CLOEXEC).or_log("make an eventfd")?);
        let mut cpus = host.kernel.cpus();
        cpus.truncate(MAX_CPUS);
        let (starting, started) = mpsc::channel();
        let work = {
            let stop = stop.clone();
            move || sample(&cpus, is_major_only, starting, &stop)
        };
        let thread = thread::Builder::new().name("faults".into()).spawn(work);
        let thread = Some(thread.or_log("start a thread")?);
        let (Ok(()) | Err(_)) = started.recv_timeout(MAX_START_DELAY);
        Some(Self { stop, thread })
    }

    /// Stops sampling and returns the faults, or None if the kernel refused to sample.
    pub(super) fn finish(&mut self) -> Option<FaultedPages> {
        let thread = self.thread.take()?;
        rustix::io::write(&self.stop, &1u64.to_ne_bytes()).or_log("stop sampling faults");
        join(thread)
    }
}

impl Drop for FaultSampler {
    fn drop(&mut self) {
        self.finish();
    }
}

fn sample(
    cpus: &[usize],
    is_major_only: bool,
    starting: Sender<()>,
    stop: &OwnedFd,
) -> Option<FaultedPages> {
    let open = |&cpu: &usize| PerfStream::faults(cpu, is_major_only).or_log("sample page faults");
    let mut streams: Vec<_> = cpus.iter().filter_map(open).collect();
    drop(starting);
    if streams.is_empty() {
        return None;
    }
    let (mut tracker, mut records) = (FaultTracker::new(std::process::id()), Vec::new());
    loop {
        let mut sources = vec![PollFd::new(stop, PollFlags::IN)];
        sources.extend(streams.iter().map(|stream| PollFd::new(stream, PollFlags::IN)));
        poll(&mut sources, None).or_log("poll");
        let is_stopping = !sources[0].revents().is_empty();
        records.clear();
        for stream in &mut streams {
            stream.read_into(&mut records);
        }
        tracker.add(&records);
        if is_stopping || tracker.is_full() {
            return Some(tracker.into_pages(machine_page()));
        }
    }
}
