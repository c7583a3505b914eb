//! Follows each exec for its first moments, to learn what it is and whether it waits for a disk.
//!
//! Most programs end at once or read nothing, and so cost no more than a look at `/proc`.

use super::exec_listener::ExecEvent;
use super::identity::{self, AppId, InterpreterTarget};
use linux::Host;
use linux::files::status::FileKey;
use linux::mounts::volume::Volumes;
use linux::process::Process;
use model::plan::path::FilePath;
use model::units::Bytes;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

const MAX_TRACKED: usize = 256;
const MAX_AGE: Duration = Duration::from_secs(2);
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(20);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// An interpreter's arguments show in `/proc` only when its exec is complete.
const ARGUMENTS_RETRY: Duration = Duration::from_millis(1);
/// A process that has read more than this from the disks is cold.
const MAX_WARM_READ: Bytes = Bytes::kib(256);
/// The latest exec is also cold if the whole system has read more than this since, because a
/// service may be reading on its behalf.
const MAX_WARM_SYSTEM_READ: Bytes = Bytes::mib(1);
const MIN_AGE_FOR_SYSTEM_READ: Duration = Duration::from_millis(100);

/// A launch of an application. It is reported at most twice: when we know its name, and when it
/// turns out to be cold.
pub(crate) struct AppLaunch {
    pub app: AppId,
    pub pid: i32,
    /// True if the launch has been seen to read from a disk.
    pub is_cold: bool,
}

enum ExecKind {
    /// An interpreter whose arguments, which name the application, have not been read yet.
    Interpreter(FilePath, FileKey),
    /// Processes that a script starts are attributed to the script.
    App { app: AppId, is_script: bool },
}

struct TrackedExec {
    pid: i32,
    kind: ExecKind,
    began: Instant,
    next_poll: Instant,
    system_read_at_start: Bytes,
    was_cold_at_exec: bool,
}

#[derive(Default)]
pub(crate) struct ExecTracker {
    /// Oldest first.
    execs: Vec<TrackedExec>,
}

impl ExecTracker {
    pub(crate) fn next_poll(&self) -> Option<Instant> {
        self.execs.iter().map(|exec| exec.next_poll).min()
    }

    /// Starts to track an exec. Returns the launch if the program alone says what it is.
    pub(crate) fn add(
        &mut self,
        event: ExecEvent,
        host: &Host,
        volumes: &Volumes,
    ) -> Option<AppLaunch> {
        let ExecEvent { pid, program, key, is_script, is_cold } = event;
        if let Some(index) = self.execs.iter().position(|exec| exec.pid == pid) {
            // One exec opens a script, its interpreter and the loader in turn.
            if self.execs[index].is_script() || identity::is_loader(&program) {
                return None;
            }
            self.execs.remove(index);
        }
        let (kind, delay, launch) = if !is_script && identity::runs_others(&program) {
            (ExecKind::Interpreter(program, key), ARGUMENTS_RETRY, None)
        } else {
            let app = AppId::of(program);
            let delay = if is_cold { Duration::ZERO } else { MIN_POLL_INTERVAL };
            let launch = AppLaunch { app: app.clone(), pid, is_cold: false };
            (ExecKind::App { app, is_script }, delay, Some(launch))
        };
        if self.execs.len() >= MAX_TRACKED {
            self.execs.remove(0);
        }
        let began = Instant::now();
        self.execs.push(TrackedExec {
            pid,
            kind,
            began,
            next_poll: began + delay,
            system_read_at_start: system_read(host, volumes),
            was_cold_at_exec: is_cold,
        });
        launch
    }

    /// Checks the execs that are due. Returns the launches that got a name or proved to be cold.
    pub(crate) fn poll(&mut self, host: &Host, volumes: &Volumes) -> Vec<AppLaunch> {
        let now = Instant::now();
        let latest_pid = self.execs.last().map(|exec| exec.pid);
        let mut launches = Vec::new();
        let mut cold_processes = Vec::new();
        self.execs.retain_mut(|exec| {
            if exec.next_poll > now {
                return true;
            }
            let process = Process { host, pid: exec.pid };
            let age = now - exec.began;
            if age > MAX_AGE || !process.is_alive() {
                return false;
            }
            if let ExecKind::Interpreter(interpreter, key) = &exec.kind {
                exec.next_poll = now + ARGUMENTS_RETRY.max(age / 4);
                let Some(line) = process.command_line(*key) else { return true };
                let Some(app) = interpreted_app(process, interpreter, &line) else { return false };
                launches.push(AppLaunch { app: app.clone(), pid: exec.pid, is_cold: false });
                exec.kind = ExecKind::App { is_script: app.program != *interpreter, app };
            }
            exec.next_poll = now + age.clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL);
            let others_read_for_it = latest_pid == Some(exec.pid)
                && age > MIN_AGE_FOR_SYSTEM_READ
                && system_read(host, volumes) - exec.system_read_at_start > MAX_WARM_SYSTEM_READ;
            if exec.was_cold_at_exec || others_read_for_it || exec.own_read(host) > MAX_WARM_READ {
                cold_processes.push(process);
            }
            true
        });
        for process in cold_processes {
            if let Some(launch) = self.take_cold_launch(process) {
                launches.push(launch);
            }
        }
        launches
    }

    /// Returns the launch that `process` belongs to: that of the outermost script above it, or else
    /// its own. The execs between the two are no longer tracked.
    fn take_cold_launch(&mut self, process: Process) -> Option<AppLaunch> {
        let mut lineage = process.lineage();
        let owner = self.execs.iter().find(|exec| {
            exec.pid == process.pid || (exec.is_script() && lineage.contains(&exec.pid))
        })?;
        let ExecKind::App { app, .. } = &owner.kind else { return None };
        let launch = AppLaunch { app: app.clone(), pid: owner.pid, is_cold: true };
        lineage.truncate(1 + lineage.iter().position(|&pid| pid == launch.pid)?);
        self.execs.retain(|exec| !lineage.contains(&exec.pid));
        Some(launch)
    }
}

impl TrackedExec {
    fn is_script(&self) -> bool {
        matches!(self.kind, ExecKind::App { is_script: true, .. })
    }

    /// What it has read from the disks. A script's descendants count too.
    fn own_read(&self, host: &Host) -> Bytes {
        let process = Process { host, pid: self.pid };
        let processes = if self.is_script() { process.family() } else { vec![process] };
        processes.into_iter().map(|process| process.read_bytes()).sum()
    }
}

/// The application that `process` runs under `interpreter`. A bare shell is no application.
fn interpreted_app(process: Process, interpreter: &FilePath, command_line: &[u8]) -> Option<AppId> {
    let arguments: Vec<_> = command_line.split(|&byte| byte == 0).skip(1).collect();
    match identity::target(interpreter, &arguments) {
        InterpreterTarget::File(path) => {
            let base = process.dir(if path.starts_with(b"/") { "root" } else { "cwd" })?;
            // A user chose this path, so we only join it as text and never look it up as root.
            let path = base.join(path)?;
            let root = process.host.kernel.path_of(process.host.root.as_fd())?;
            Some(AppId::of(path.rerooted(&root).unwrap_or(path)))
        }
        InterpreterTarget::Named(name) => Some(AppId::named(interpreter.clone(), name)),
        InterpreterTarget::Nothing if identity::is_shell(interpreter) => None,
        InterpreterTarget::Nothing => Some(AppId::of(interpreter.clone())),
    }
}

/// What all the disks have read since the kernel started.
fn system_read(host: &Host, volumes: &Volumes) -> Bytes {
    let disks = volumes.physical_disks().into_iter();
    disks.filter_map(|disk| Some(disk.meter(&host.kernel)?.read()?.bytes)).sum()
}
