//! A session around one command.

mod account;

use crate::session::events::{Event, Events};
use crate::session::{Session, Setup};
use crate::settings::cmdline::Mode;
use crate::sys::process::prepare_child;
use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::time::Duration;

const PHASE: &str = "run";
const PASSED_ON: [Signal; 7] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGALRM,
];

/// The name under which a program's plan is kept unless one is given: its file name.
pub fn default_name(program: &OsStr) -> String {
    let name = Path::new(program).file_name().unwrap_or(program);
    let name =
        String::from_utf8_lossy(name.as_bytes()).replace(|c: char| c == '/' || c.is_control(), "_");
    let name = name.trim_start_matches('.');
    let fitting = name.char_indices().take_while(|(at, _)| *at < 90).map(|(_, c)| c);
    Some(fitting.collect::<String>()).filter(|name| !name.is_empty()).unwrap_or("command".into())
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
    let events = Events::new(&setup.host, &[&PASSED_ON[..], &[Signal::SIGCHLD]].concat())?;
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
            // What the terminal sends reaches the child by itself.
            Event::Signal { signal, from_process: true } if signal != Signal::SIGCHLD => {
                kill(Pid::from_raw(child.id() as i32), signal).ok();
            }
            _ => {}
        }
    };
    session.map(finish);
    Ok(Ok(status))
}
