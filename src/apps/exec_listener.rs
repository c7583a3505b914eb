//! Reports every exec, through fanotify. The events are notifications, so no exec ever waits for us.

use engine::record::resolve::resolve;
use linux::Host;
use linux::files::lookup::Resolver;
use linux::files::status::{FileKey, Status};
use linux::kernel::fanotify::Group;
use linux::logging::OrLog;
use linux::mounts::volume::Volumes;
use linux::sys::mapping::Mapping;
use model::plan::path::FilePath;
use model::units::{Bytes, PageRange, Pages};
use nix::sys::fanotify::{FanotifyEvent, InitFlags, MarkFlags, MaskFlags};
use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

/// A program that starts more often than this is part of a build or a script, and is warm.
const MAX_EXECS_PER_PERIOD: u32 = 16;
const COUNTING_PERIOD: Duration = Duration::from_secs(1);
/// How long the kernel is told to leave out the execs of such a program.
const IGNORE_FOR: Duration = Duration::from_secs(10);
/// A binary up to this size is probably a tool, such as `env`, that only starts another program.
const MAX_TOOL_SIZE: Bytes = Bytes::kib(256);

pub(crate) struct ExecEvent {
    pub pid: i32,
    pub program: FilePath,
    pub key: FileKey,
    pub is_script: bool,
    /// True if the program is a script or a large binary, and its first page was not in memory.
    pub is_cold: bool,
}

pub(crate) struct ExecListener {
    group: Group,
    exec_counts: HashMap<FileKey, u32>,
    period_began: Instant,
    /// When to call [`Self::expire_ignores`], if any program is being ignored.
    pub ignoring_until: Option<Instant>,
}

impl ExecListener {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            group: Group::new(InitFlags::empty())?,
            exec_counts: HashMap::new(),
            period_began: Instant::now(),
            ignoring_until: None,
        })
    }

    pub(crate) fn watch(&self, host: &Host, volumes: &Volumes) {
        for volume in volumes.iter() {
            if let Err(error) = self.group.watch(host, volume, MaskFlags::FAN_OPEN_EXEC) {
                log::debug!("launches from {} are not seen: {error}", volume.point);
            }
        }
    }

    /// Reads one batch of events, without blocking.
    pub(crate) fn read(&mut self, host: &Host, volumes: &Volumes) -> Vec<ExecEvent> {
        if self.period_began.elapsed() > COUNTING_PERIOD {
            self.exec_counts = HashMap::new();
            self.period_began = Instant::now();
        }
        let events = self.group.read().or_log("read exec events").unwrap_or_default();
        events.iter().filter_map(|event| self.examine(host, volumes, event)).collect()
    }

    /// Lets the kernel report the ignored programs again, if their time is up.
    pub(crate) fn expire_ignores(&mut self) {
        if self.ignoring_until.is_some_and(|until| until <= Instant::now()) {
            self.ignoring_until = None;
            self.group.stop_ignoring();
        }
    }

    fn examine(
        &mut self,
        host: &Host,
        volumes: &Volumes,
        event: &FanotifyEvent,
    ) -> Option<ExecEvent> {
        let file = event.fd()?;
        let status = Status::of(file).ok()?;
        let count = self.exec_counts.entry(status.key()).or_default();
        *count += 1;
        if *count > MAX_EXECS_PER_PERIOD {
            self.ignore(file);
            return None;
        }
        // We look at the first page before anything else, because the exec is already reading it.
        let resident = Mapping::new(file, PageRange::up_to(Pages::ONE))
            .and_then(|first_page| first_page.resident());
        let (program, _) = resolve(host, volumes, &mut Resolver::new(host), file, &status)?;
        let mut head = [0; 2];
        let is_script = rustix::io::pread(file, &mut head, 0).is_ok() && head == *b"#!";
        let is_cold = resident.is_ok_and(|pages| pages.is_empty())
            && (is_script || status.stamp.size > MAX_TOOL_SIZE);
        Some(ExecEvent { pid: event.pid(), program, key: status.key(), is_script, is_cold })
    }

    fn ignore(&mut self, program: BorrowedFd) {
        self.group
            .ignore(program, MaskFlags::FAN_OPEN_EXEC, MarkFlags::empty())
            .or_log("ignore a program that starts often");
        self.ignoring_until.get_or_insert(Instant::now() + IGNORE_FOR);
    }
}

impl AsFd for ExecListener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.group.as_fd()
    }
}
