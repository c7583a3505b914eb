//! A session around one command.

mod account;
pub mod watch;

use crate::session::events::Event;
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
pub fn default_name(program: &OsStr) -> String {
    plain_name(Path::new(program).file_name().unwrap_or(program).as_bytes())
}

/// The inner error is the command's failure to start. Trouble with prefetching is only logged.
pub fn run(
    setup: Setup,
    mut command: Command,
    user: Option<&str>,
) -> Result<io::Result<ExitStatus>> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "`run` needs root, to see what the command reads"
    );
    let identity = user.map(|user| account::log_in(user, &mut command)).transpose()?;
    let events = watch::events(&setup.host)?;
    prepare_child(&mut command, events.earlier_mask, identity);
    let begun =
        Session::begin(setup, Mode::Both, PHASE).inspect_err(|error| log::warn!("{error:#}"));
    let mut session = begun.ok().map(|(session, hold)| {
        hold.wait();
        session
    });
    let mut child = match command.spawn() {
        Ok(child) => child,
        Err(error) => return Ok(Err(error)),
    };
    let finish =
        |session: Session| session.finish().unwrap_or_else(|error| log::warn!("{error:#}"));
    let status = loop {
        if let Some(status) = child.try_wait()? {
            break status;
        }
        let patience = session.as_mut().and_then(Session::attend);
        session.take_if(|_| patience.is_none()).map(finish);
        match events.next(None, patience.unwrap_or(Duration::MAX)) {
            Event::Mounts => session.iter_mut().for_each(Session::notice_mounts),
            other => watch::pass_on(&other, &child),
        }
    };
    session.map(finish);
    Ok(Ok(status))
}
