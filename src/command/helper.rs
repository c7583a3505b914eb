//! The process that holds a command's session. Whatever becomes of it, the command runs on.
//!
//! It writes a byte to its socket when the command may start, and reads one when that has ended.

use super::limits;
use crate::host::Host;
use crate::host::events::{Event, Events};
use crate::host::memory::Memory;
use crate::logging::OrLog;
use crate::record::descendants::Descendants;
use crate::record::openers::Openers;
use crate::session::Session;
use crate::settings::Settings;
use crate::settings::cmdline::Mode;
use crate::setup::Setup;
use crate::store;
use crate::sys::process::fork_helper;
use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{Pid, getppid};
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

const PHASE: &str = "run";
/// For loading the plan, which comes before the hold.
const START_MARGIN: Duration = Duration::from_secs(2);
const LIMIT_CHECK_PERIOD: Duration = Duration::from_millis(50);

pub(super) struct SessionHelper {
    pid: Pid,
    socket: UnixStream,
}

impl SessionHelper {
    /// Returns when the command may start. Call it before any thread starts.
    pub(super) fn start(setup: &Setup, is_own_only: bool) -> io::Result<Self> {
        let (mut socket, helpers_end) = UnixStream::pair()?;
        let pid = fork_helper(helpers_end.as_fd(), || {
            if let Err(error) = hold_session(setup, is_own_only, &helpers_end) {
                log::warn!("{error:#}");
            }
        })?;
        drop(helpers_end);
        socket
            .set_read_timeout(Some(setup.settings.wait_limit + START_MARGIN))
            .or_log("set a timeout");
        socket.read_exact(&mut [0]).or_log("hear from the session");
        Ok(Self { pid, socket })
    }

    /// Returns when what has been learned is stored.
    pub(super) fn finish(mut self) {
        self.socket.write_all(b"!").or_log("end the session");
        kill(self.pid, Signal::SIGCONT).or_log("continue the session");
        if let Ok(WaitStatus::Signaled(_, signal, _)) = waitpid(self.pid, None) {
            log::warn!("the recorder was ended by {signal}, so nothing is learned");
        }
    }

    /// Ends it at once, with nothing learned.
    pub(super) fn abandon(self) {
        kill(self.pid, Signal::SIGKILL).or_log("end the session");
        waitpid(self.pid, None).or_log("wait for the session");
    }
}

fn hold_session(callers: &Setup, is_own_only: bool, mut socket: &UnixStream) -> Result<()> {
    // The fork closed the caller's descriptors.
    let host = Arc::new(Host::open(&callers.host.root.outside(""))?);
    host.kernel.volunteer_for_oom_kill();
    let has_few_tasks = limits::has_few_tasks(&host.kernel);
    let use_io_uring = callers.settings.use_io_uring && !has_few_tasks;
    let settings = Arc::new(Settings { use_io_uring, ..(*callers.settings).clone() });
    let (events, memory) = (Events::new(&host, &[])?, Memory::new(&host.kernel));
    let setup = Setup { host: host.clone(), settings, ..callers.clone() };
    let descendants = is_own_only.then(|| Descendants::of(&host.kernel, getppid().as_raw()));
    let descendants = descendants.transpose().context("cannot follow the command's children")?;
    let openers = descendants.map_or(Openers::All, Openers::Only);

    let (mut session, hold) = Session::begin_for(setup, Mode::Both, PHASE, openers)?;
    hold.wait();
    socket.write_all(b"!")?;
    // At the session's time limit, the command runs on without it.
    while let Some(timeout) = session.tick() {
        ensure!(
            !limits::is_memory_short(&memory, &host.kernel),
            "memory is short, so the command runs on alone and nothing is learned"
        );
        ensure!(
            !has_few_tasks || !limits::is_out_of_tasks(&host.kernel),
            "the limit on tasks is near, so the command runs on alone and nothing is learned"
        );
        let period =
            if memory.is_limited() || has_few_tasks { LIMIT_CHECK_PERIOD } else { Duration::MAX };
        match events.next(Some(socket.as_fd()), timeout.min(period)) {
            Event::Mounts => session.update_mounts(),
            Event::Readable if socket.read_exact(&mut [0]).is_ok() => break,
            // The caller was killed.
            Event::Readable => return Ok(()),
            Event::Signal { .. } | Event::Timeout => {}
        }
    }
    ensure!(!store::is_being_reordered(&host.root), "`reorder` is at work, so nothing is learned");
    session.finish()
}
