//! Runs a command beside a job of ours, in such a way that the command cannot tell.
//!
//! We cannot just become the command, since our caller must not see its end before the job has
//! stored its result. So there are four processes:
//!
//! ```text
//! caller ── front ── monitor ─┬─ command
//!                             └─ helper
//! ```
//!
//! The caller takes the `front` for the command, so the front stops and ends as the command does.
//! The command stays in the caller's process group, and so has the terminal, and gets the group's
//! signals by itself. The `monitor` passes on those that were sent to the front alone, which
//! `audience` tells from the others. The `helper` does the job: the `session` of `run`, or the log.

mod account;
mod audience;
mod child;
mod front;
mod helper;
mod limits;
mod link;
mod monitor;
mod session;
mod tasks;

pub(crate) use front::wrap;
pub(crate) use helper::{HelperJob, HelperLink};

use anyhow::{Result, ensure};
use engine::setup::Setup;
use engine::workload::plain_name;
use linux::sys::inherited::InheritedState;
use linux::sys::process::set_credentials;
use session::SessionJob;
use std::ffi::OsStr;
use std::fmt::Display;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitStatus};

pub(crate) struct RunOptions<'a> {
    pub user: Option<&'a str>,
    /// Learn only the files that the command and its children open.
    pub is_own_only: bool,
}

/// The name under which a program's plan is kept unless one is given: its file name.
pub(crate) fn default_name(program: &OsStr) -> String {
    plain_name(Path::new(program).file_name().unwrap_or(program).as_bytes())
}

/// The inner error is the command's failure to start. Trouble with prefetching is only logged.
pub(crate) fn run(
    open: &dyn Fn() -> Result<Setup>,
    mut command: Command,
    options: &RunOptions,
) -> Result<io::Result<ExitStatus>> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "`run` needs root, to see what the command reads"
    );
    let inherited = prepare(&mut command);
    if let Some(user) = options.user {
        let credentials = account::log_in(user, &mut command)?;
        set_credentials(&mut command, credentials);
    }
    if limits::lacks_descriptors() {
        return Ok(Err(run_alone(command, "the limit on descriptors leaves no room")));
    }
    let setup = open()?;
    if let Some(reason) = limits::hindrance(&setup.host) {
        return Ok(Err(run_alone(command, reason)));
    }
    let job = SessionJob::new(setup, open, options.is_own_only);
    match wrap(&mut command, inherited, job) {
        Ok(outcome) => Ok(outcome.status()),
        Err(error) => Ok(Err(run_alone(command, format_args!("{error:#}")))),
    }
}

/// Has `command` start with what our caller gave us. Call it before any of that is changed.
pub(crate) fn prepare(command: &mut Command) -> InheritedState {
    let inherited = InheritedState::save();
    inherited.pass_to(command);
    limits::raise_descriptor_limit();
    inherited
}

/// Becomes the command. It returns only if that fails.
fn run_alone(mut command: Command, reason: impl Display) -> io::Error {
    log::warn!("{reason}, so the command runs without prefetch");
    command.exec()
}
