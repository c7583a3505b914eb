//! Waits for a command, and passes signals on to it.

use crate::host::Host;
use crate::session::events::{Event, Events};
use crate::sys::process::prepare_child;
use anyhow::Result;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::io;
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;

const CHECK_PERIOD: Duration = Duration::from_millis(200);
const SIGNALS: [Signal; 8] = [
    Signal::SIGCHLD,
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGALRM,
];

pub fn events(host: &Host) -> Result<Events> {
    Events::new(host, &SIGNALS)
}

pub fn pass_on(event: &Event, child: &Child) {
    // What the terminal sends reaches the child by itself.
    if let &Event::Signal { signal, from_process: true } = event
        && signal != Signal::SIGCHLD
    {
        kill(Pid::from_raw(child.id() as i32), signal).ok();
    }
}

pub fn run_to_end(mut command: Command, events: &Events) -> io::Result<ExitStatus> {
    prepare_child(&mut command, events.earlier_mask, None);
    let mut child = command.spawn()?;
    loop {
        match child.try_wait()? {
            Some(status) => return Ok(status),
            None => pass_on(&events.next(None, Duration::MAX), &child),
        }
    }
}

pub fn await_signal(events: &Events, has_ended: impl Fn() -> bool) {
    while !has_ended() && !matches!(events.next(None, CHECK_PERIOD), Event::Signal { .. }) {}
}
