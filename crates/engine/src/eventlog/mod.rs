//! Writes the page-level event log, from the kernel's tracepoints.
//!
//! A thread drains the ring `buffer` of a tracefs `instance`. `tracepoints` decodes the events,
//! `names` finds their paths and commands, and `rows` writes them in the CSV `format`.

pub mod buffer;
pub mod format;
mod instance;
mod names;
mod rows;
pub(crate) mod tracepoints;

use crate::clock;
use anyhow::{Context, Result, bail, ensure};
use instance::TraceInstance;
use linux::Host;
use linux::logging::OrLog;
use linux::mounts::volume::Volumes;
use model::units::Bytes;
use names::NameCache;
use rows::RowWriter;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::fs::OFlags;
use std::fmt;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use tracepoints::{TraceEvent, Tracepoints};

/// The default size of the kernel's buffer, for all CPUs together.
pub const DEFAULT_BUFFER: Bytes = Bytes::mib(32);
const DRAIN_INTERVAL: Duration = Duration::from_millis(100);
/// An event can appear in its CPU's buffer this long after its timestamp.
const MAX_EVENT_DELAY_NS: u64 = 20_000_000;
const NICENESS: i32 = 19;

/// The handle of the thread that writes the log.
pub struct EventLogger {
    /// An eventfd that tells the thread to finish.
    stop: Arc<OwnedFd>,
    thread: JoinHandle<Result<EventTotals>>,
}

#[derive(Clone, Copy, Default)]
pub struct EventTotals {
    pub rows: u64,
    pub lost: u64,
}

/// The state of the thread that writes the log.
struct EventCollector {
    host: Arc<Host>,
    instance: TraceInstance,
    tracepoints: Tracepoints,
    names: NameCache,
    rows: RowWriter,
    /// Events that are not written yet, because an earlier one may still arrive from another CPU.
    pending: Vec<TraceEvent>,
}

impl fmt::Display for EventTotals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let note = if self.lost > 0 { " or more, which show as gaps in `seq`" } else { "" };
        write!(f, "logged {} events, and lost {}{note}", self.rows, self.lost)
    }
}

impl EventLogger {
    /// Returns once events are being collected. Call it before any other thread starts.
    pub fn start(host: &Arc<Host>, output: File, buffer_size: Bytes) -> Result<Self> {
        let mut collector = EventCollector::new(host, output, buffer_size)?;
        let volumes = collector.follow_mounts(&Volumes::default())?;
        ensure!(
            volumes.iter().next().is_some(),
            "no file system under the root is on a local disk"
        );
        collector.instance.set("tracing_on", "1")?;

        let stop = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        let thread = thread::Builder::new().name("log".into()).spawn({
            let stop = stop.clone();
            move || collector.run(volumes, &stop)
        })?;
        Ok(Self { stop, thread })
    }

    /// The thread ends by itself only if the log cannot be written.
    pub fn has_ended(&self) -> bool {
        self.thread.is_finished()
    }

    /// Returns when the log is complete and the instance is gone.
    pub fn finish(self) -> Result<EventTotals> {
        rustix::io::write(&self.stop, &1u64.to_ne_bytes())?;
        let Ok(result) = self.thread.join() else { bail!("the logger failed") };
        result
    }
}

impl EventCollector {
    fn new(host: &Arc<Host>, output: File, buffer_size: Bytes) -> Result<Self> {
        let instance = TraceInstance::create(host, buffer_size)?;
        let tracepoints = Tracepoints::new(&instance)?;
        let names = NameCache::new().context("fanotify is not available")?;
        let rows = RowWriter::new(output)?;
        Ok(Self { host: host.clone(), instance, tracepoints, names, rows, pending: Vec::new() })
    }

    fn run(mut self, mut volumes: Volumes, stop: &OwnedFd) -> Result<EventTotals> {
        rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS)
            .or_log("lower the logger's priority");
        let mountinfo = self.host.kernel.own.open("mountinfo", OFlags::RDONLY)?;
        let timeout = Timespec::try_from(DRAIN_INTERVAL)?;
        let mut last_drain = Instant::now();
        loop {
            let mut sources = [
                PollFd::new(stop, PollFlags::IN),
                PollFd::new(&mountinfo, PollFlags::PRI),
                PollFd::from_borrowed_fd(self.names.as_fd(), PollFlags::IN),
            ];
            poll(&mut sources, Some(&timeout)).or_log("wait for events to log");
            let [must_stop, mounts_changed, _] = sources.map(|source| !source.revents().is_empty());
            if must_stop {
                break;
            }
            if mounts_changed {
                volumes = self.follow_mounts(&volumes)?;
            }
            self.names.learn_paths(&self.host, &volumes);
            if last_drain.elapsed() >= DRAIN_INTERVAL {
                last_drain = Instant::now();
                let now_ns = clock::monotonic_us() * 1000;
                self.write_events(&volumes, now_ns.saturating_sub(MAX_EVENT_DELAY_NS))?;
            }
        }
        self.instance.set("tracing_on", "0")?;
        self.write_events(&volumes, u64::MAX)?;
        self.rows.finish()
    }

    /// Traces the file systems that are mounted now, and returns them.
    fn follow_mounts(&mut self, known: &Volumes) -> Result<Volumes> {
        let volumes = known.rescan(&self.host).context("cannot list the mounts")?;
        self.names.watch(&self.host, &volumes);
        self.tracepoints.enable(&self.instance, &self.host, &volumes)?;
        Ok(volumes)
    }

    /// Drains the buffers, and writes the events up to `until_ns` in order of time.
    fn write_events(&mut self, volumes: &Volumes, until_ns: u64) -> Result<()> {
        self.instance.drain(|entry| {
            if let Some(event) = self.tracepoints.decode(entry) {
                self.pending.push(event);
            }
        });
        self.names.learn_paths(&self.host, volumes);
        self.pending.sort_by_key(|event| event.time_ns);
        let ready = self.pending.partition_point(|event| event.time_ns <= until_ns);
        for event in self.pending.drain(..ready) {
            self.rows.add(event, &mut self.names, &self.host, volumes)?;
        }
        self.rows.flush()
    }
}
