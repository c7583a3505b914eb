//! The page-level event log, from the kernel's tracepoints.

pub mod buffer;
pub mod format;
mod instance;
mod names;
mod points;
mod rows;

use crate::host::Host;
use crate::host::volume::Volumes;
use anyhow::{Context, Result};
use instance::Instance;
use names::Names;
use points::{Points, Record};
use rows::Rows;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

pub const BUFFER_BYTES: u64 = 32 << 20;
const PERIOD: Duration = Duration::from_millis(100);
/// An event can be stamped this long before it shows in its processor's buffer.
const STRAGGLERS_NS: u64 = 20_000_000;
const NICENESS: i32 = 19;

pub struct Logger {
    stop: Arc<OwnedFd>,
    thread: JoinHandle<Result<Totals>>,
}

#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub rows: u64,
    pub lost: u64,
}

impl std::fmt::Display for Totals {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let advice = if self.lost > 0 { " or more, which show as gaps in `seq`" } else { "" };
        write!(f, "logged {} events, and lost {}{advice}", self.rows, self.lost)
    }
}

struct Collector {
    host: Arc<Host>,
    instance: Instance,
    points: Points,
    names: Names,
    rows: Rows,
    /// Read, but not yet certain of their place in the order.
    pending: Vec<Record>,
}

impl Logger {
    /// Returns once events are being collected. Call it before any other thread starts.
    pub fn start(host: &Arc<Host>, output: File, buffer_bytes: u64) -> Result<Self> {
        let instance = Instance::create(host, buffer_bytes)?;
        let points = Points::find(&instance)?;
        let names = Names::new().context("fanotify is not available")?;
        let (host, rows) = (host.clone(), Rows::new(output)?);
        let mut collector = Collector { host, instance, points, names, rows, pending: Vec::new() };
        let volumes = collector.follow_mounts(&Volumes::default())?;
        anyhow::ensure!(
            volumes.iter().next().is_some(),
            "no file system under the root is on a local disk"
        );
        collector.instance.set("tracing_on", "1")?;
        let stop = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        let run = {
            let stop = stop.clone();
            move || collector.run(volumes, &stop)
        };
        Ok(Self { stop, thread: thread::Builder::new().name("log".into()).spawn(run)? })
    }

    /// It ends by itself only if the log cannot be written.
    pub fn has_ended(&self) -> bool {
        self.thread.is_finished()
    }

    /// Returns when the log is complete and the instance is gone.
    pub fn finish(self) -> Result<Totals> {
        rustix::io::write(&self.stop, &1u64.to_ne_bytes())?;
        self.thread.join().ok().context("the logger failed")?
    }
}

impl Collector {
    fn run(mut self, mut volumes: Volumes, stop: &OwnedFd) -> Result<Totals> {
        rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS).ok();
        let mounts = self.host.kernel.own.open("mountinfo", rustix::fs::OFlags::RDONLY)?;
        let mut collected = Instant::now();
        loop {
            let mut sources = [
                PollFd::new(stop, PollFlags::IN),
                PollFd::new(&mounts, PollFlags::PRI),
                PollFd::from_borrowed_fd(self.names.as_fd(), PollFlags::IN),
            ];
            poll(&mut sources, Timespec::try_from(PERIOD).ok().as_ref()).ok();
            let [is_over, has_mounts, _] = sources.map(|source| !source.revents().is_empty());
            if is_over {
                self.instance.set("tracing_on", "0")?;
                self.collect(&volumes, u64::MAX)?;
                return self.rows.finish();
            }
            if has_mounts {
                volumes = self.follow_mounts(&volumes)?;
            }
            self.names.learn_paths(&self.host, &volumes);
            if collected.elapsed() >= PERIOD {
                collected = Instant::now();
                self.collect(
                    &volumes,
                    (crate::clock::monotonic_us() * 1000).saturating_sub(STRAGGLERS_NS),
                )?;
            }
        }
    }

    fn follow_mounts(&mut self, known: &Volumes) -> Result<Volumes> {
        let volumes = known.rescan(&self.host).context("cannot list the mounts")?;
        self.names.watch(&self.host, &volumes);
        self.points.enable(&self.instance, &self.host, &volumes)?;
        Ok(volumes)
    }

    /// Writes the events up to `until_ns`, in order of time.
    fn collect(&mut self, volumes: &Volumes, until_ns: u64) -> Result<()> {
        self.instance.drain(|entry| self.pending.extend(self.points.decode(entry)));
        self.names.learn_paths(&self.host, volumes);
        self.pending.sort_by_key(|record| record.time_ns);
        let certain = self.pending.partition_point(|record| record.time_ns <= until_ns);
        for record in self.pending.drain(..certain) {
            self.rows.add(record, &mut self.names, &self.host, volumes)?;
        }
        self.rows.flush()
    }
}
