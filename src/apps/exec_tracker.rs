//! Follows each exec for its first moments, to learn what it is and whether it waits for a disk.
//!
//! Most programs have ended, or have read nothing, and so cost a look at `/proc` at most.

use super::execs::Exec;
use super::identity::{self, Identity, Target};
use crate::host::Host;
use crate::host::lookup::FileKey;
use crate::host::process::Process;
use crate::host::volume::Volumes;
use crate::plan::path::FilePath;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

const MAX_SUSPECTS: usize = 256;
const FIRST_LOOK: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
const FOLLOWED_FOR: Duration = Duration::from_secs(2);
/// An interpreter's arguments show only when its exec is complete.
const ARGUMENTS_RETRY: Duration = Duration::from_millis(1);
const OWN_BYTES: u64 = 256 << 10;
/// Read by anyone since the latest exec: perhaps by a service that works for it.
const OTHERS_BYTES: u64 = 1 << 20;
const OTHERS_COUNT_AFTER: Duration = Duration::from_millis(100);

pub struct Launch {
    pub app: Identity,
    pub pid: i32,
    /// It has been seen to read from a disk.
    pub is_cold: bool,
}

enum Program {
    Interpreter(FilePath, FileKey),
    /// A script is the application for all that it starts.
    App {
        app: Identity,
        is_script: bool,
    },
}

struct Suspect {
    pid: i32,
    runs: Program,
    began: Instant,
    next_look: Instant,
    disk_bytes: u64,
    is_cold: bool,
}

/// Oldest first.
#[derive(Default)]
pub struct Suspects(Vec<Suspect>);

impl Suspects {
    pub fn next_look(&self) -> Option<Instant> {
        self.0.iter().map(|suspect| suspect.next_look).min()
    }

    /// Returns the launch if the exec alone says what it is.
    pub fn add(&mut self, exec: Exec, host: &Host, volumes: &Volumes) -> Option<Launch> {
        let Exec { pid, program, key, is_script, is_cold } = exec;
        if let Some(at) = self.0.iter().position(|suspect| suspect.pid == pid) {
            // One exec opens a script, its interpreter and the loader in turn.
            if self.0[at].is_script() || identity::is_loader(&program) {
                return None;
            }
            self.0.remove(at);
        }
        let app =
            (is_script || !identity::runs_others(&program)).then(|| Identity::of(program.clone()));
        let (runs, wait) = match app.clone() {
            Some(app) => {
                (Program::App { app, is_script }, if is_cold { Duration::ZERO } else { FIRST_LOOK })
            }
            None => (Program::Interpreter(program, key), ARGUMENTS_RETRY),
        };
        let (began, disk_bytes) = (Instant::now(), bytes_read(host, volumes));
        self.0.drain(..self.0.len().saturating_sub(MAX_SUSPECTS - 1));
        self.0.push(Suspect { pid, runs, began, next_look: began + wait, disk_bytes, is_cold });
        app.map(|app| Launch { app, pid, is_cold: false })
    }

    /// Looks at those that are due. Returns the launches that got a name or proved to be cold.
    pub fn look(&mut self, host: &Host, volumes: &Volumes) -> Vec<Launch> {
        let (now, latest) = (Instant::now(), self.0.last().map(|suspect| suspect.pid));
        let (mut launches, mut readers) = (Vec::new(), Vec::new());
        self.0.retain_mut(|suspect| {
            let (process, age) = (Process { host, pid: suspect.pid }, now - suspect.began);
            if suspect.next_look > now {
                return true;
            }
            if age > FOLLOWED_FOR || !process.is_alive() {
                return false;
            }
            if let Program::Interpreter(program, key) = &suspect.runs {
                suspect.next_look = now + ARGUMENTS_RETRY.max(age / 4);
                let Some(line) = process.command_line(*key) else { return true };
                let Some(app) = application(process, program, &line) else { return false };
                launches.push(Launch { app: app.clone(), pid: suspect.pid, is_cold: false });
                suspect.runs = Program::App { is_script: app.program != *program, app };
            }
            suspect.next_look = now + age.clamp(FIRST_LOOK, LONGEST_PAUSE);
            let is_served = latest == Some(suspect.pid)
                && age > OTHERS_COUNT_AFTER
                && bytes_read(host, volumes).saturating_sub(suspect.disk_bytes) > OTHERS_BYTES;
            let workers = || if suspect.is_script() { process.family() } else { vec![process] };
            let own_bytes = || workers().into_iter().map(Process::read_bytes).sum::<u64>();
            readers.extend(
                (suspect.is_cold || is_served || own_bytes() > OWN_BYTES).then_some(process),
            );
            true
        });
        launches.extend(readers.into_iter().filter_map(|reader| self.launch_of(reader)));
        launches
    }

    /// The launch that `reader` belongs to: the outermost script above it, or else its own.
    fn launch_of(&mut self, reader: Process) -> Option<Launch> {
        let mut lineage = reader.lineage();
        let owns = |suspect: &&Suspect| {
            suspect.pid == reader.pid || (suspect.is_script() && lineage.contains(&suspect.pid))
        };
        let Suspect { pid, runs: Program::App { app, .. }, .. } = self.0.iter().find(owns)? else {
            return None;
        };
        let (pid, app) = (*pid, app.clone());
        lineage.truncate(1 + lineage.iter().position(|&at| at == pid)?);
        self.0.retain(|suspect| !lineage.contains(&suspect.pid));
        Some(Launch { app, pid, is_cold: true })
    }
}

impl Suspect {
    fn is_script(&self) -> bool {
        matches!(self.runs, Program::App { is_script: true, .. })
    }
}

/// What `process` runs under `interpreter`. A bare shell is no application.
fn application(process: Process, interpreter: &FilePath, command_line: &[u8]) -> Option<Identity> {
    let arguments: Vec<_> = command_line.split(|&byte| byte == 0).skip(1).collect();
    match identity::target(interpreter, &arguments) {
        Target::File(path) => {
            let from = process.dir(if path.starts_with(b"/") { "root" } else { "cwd" })?;
            let path = identity::joined(&from, path)?;
            let root = process.host.kernel.path_of(process.host.root.as_fd())?;
            Some(Identity::of(path.rerooted(&root).unwrap_or(path)))
        }
        Target::Named(word) => Some(Identity::named(interpreter.clone(), word)),
        Target::Nothing if identity::is_shell(interpreter) => None,
        Target::Nothing => Some(Identity::of(interpreter.clone())),
    }
}

fn bytes_read(host: &Host, volumes: &Volumes) -> u64 {
    let mut disks: Vec<_> =
        volumes.iter().filter_map(|at| Some(&at.device.as_ref()?.disk)).collect();
    disks.sort_by_key(|disk| &disk.name);
    disks.dedup();
    disks.iter().filter_map(|disk| Some(disk.meter(&host.kernel)?.read()?.bytes)).sum()
}
