//! A session around one command.

mod account;
pub(crate) mod watch;

use crate::host::events::Event;
use crate::session::{Session, Setup};
use crate::settings::cmdline::Mode;
use crate::store::plain_name;
use crate::sys::process::prepare_child;
use anyhow::{Result, ensure};
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::time::Duration;

const PHASE: &str = "run";

/// The name under which a program's plan is kept unless one is given: its file name.
pub(crate) fn default_name(program: &OsStr) -> String {
    plain_name(Path::new(program).file_name().unwrap_or(program).as_bytes())
}

/// The inner error is the command's failure to start. Trouble with prefetching is only logged.
pub(crate) fn run(
    setup: Setup,
    mut command: Command,
    user: Option<&str>,
) -> Result<io::Result<ExitStatus>> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "`run` needs root, to see what the command reads"
    );
    let identity = match user {
        Some(user) => Some(account::log_in(user, &mut command)?),
        None => None,
    };
    let events = watch::events(&setup.host)?;
    prepare_child(&mut command, events.earlier_mask, identity);
    let mut session = begin_session(setup);
    let mut child = match command.spawn() {
        Ok(child) => child,
        Err(error) => return Ok(Err(error)),
    };
    let status = loop {
        if let Some(status) = child.try_wait()? {
            break status;
        }
        let timeout = session.as_mut().and_then(Session::tick);
        if timeout.is_none() {
            // The session has reached its time limit, and the command runs on without it.
            finish_session(session.take());
        }
        match (events.next(None, timeout.unwrap_or(Duration::MAX)), &mut session) {
            (Event::Mounts, Some(session)) => session.update_mounts(),
            (event, _) => watch::forward_signal(&event, &child),
        }
    };
    finish_session(session);
    Ok(Ok(status))
}

/// Returns when the command may start.
fn begin_session(setup: Setup) -> Option<Session> {
    match Session::begin(setup, Mode::Both, PHASE) {
        Ok((session, hold)) => {
            hold.wait();
            Some(session)
        }
        Err(error) => {
            log::warn!("{error:#}");
            None
        }
    }
}

fn finish_session(session: Option<Session>) {
    if let Some(session) = session
        && let Err(error) = session.finish()
    {
        log::warn!("{error:#}");
    }
}
