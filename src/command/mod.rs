//! A session around one command, which must run as it would without us.
//!
//! This process only starts the command and waits. A `helper` process holds the session, and where
//! the `limits` leave no room for one, this process becomes the command.

mod account;
mod helper;
mod limits;
pub(crate) mod watch;

use crate::setup::Setup;
use crate::sys::process::{limit_descriptors, prepare_child};
use crate::workload::plain_name;
use anyhow::{Result, ensure};
use helper::SessionHelper;
use limits::DescriptorLimit;
use nix::sys::signal::SigSet;
use std::ffi::OsStr;
use std::fmt::Display;
use std::io::{self, ErrorKind};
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
    open: impl FnOnce() -> Result<Setup>,
    mut command: Command,
    options: &RunOptions,
) -> Result<io::Result<ExitStatus>> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "`run` needs root, to see what the command reads"
    );
    let descriptors = DescriptorLimit::raise();
    limit_descriptors(&mut command, descriptors.callers);
    let identity = options.user.map(|user| account::log_in(user, &mut command)).transpose()?;
    prepare_child(&mut command, SigSet::thread_get_mask()?, identity);
    if !descriptors.is_enough {
        return Ok(Err(run_alone(command, "the limit on descriptors leaves no room")));
    }
    let setup = open()?;
    if let Some(reason) = limits::hindrance(&setup.host) {
        return Ok(Err(run_alone(command, reason)));
    }
    // The helper inherits these blocked signals, and so outlasts a Ctrl-C.
    let events = watch::events(&setup.host)?;
    let helper = match SessionHelper::start(&setup, options.is_own_only) {
        Ok(helper) => helper,
        Err(error) => return Ok(Err(run_alone(command, format_args!("cannot fork: {error}")))),
    };
    match command.spawn() {
        Ok(child) => {
            let status = watch::wait(child, &events)?;
            helper.finish();
            Ok(Ok(status))
        }
        Err(error) => {
            helper.abandon();
            if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::OutOfMemory) {
                return Ok(Err(run_alone(command, format_args!("cannot fork: {error}"))));
            }
            Ok(Err(error))
        }
    }
}

/// Becomes the command. It returns only if that fails.
fn run_alone(mut command: Command, reason: impl Display) -> io::Error {
    log::warn!("{reason}, so the command runs without prefetch");
    command.exec()
}
