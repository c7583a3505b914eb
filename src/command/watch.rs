//! Waits for a command, and forwards signals to it.

use crate::host::Host;
use crate::host::events::{Event, Events};
use crate::logging::OrLog;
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

/// Blocks the signals that are forwarded, and SIGCHLD, so that they arrive as events.
pub(crate) fn events(host: &Host) -> Result<Events> {
    Events::new(host, &SIGNALS)
}

fn forward_signal(event: &Event, child: &Child) {
    // A terminal signals the whole process group, so the child gets those signals without us.
    if let &Event::Signal { signal, from_process: true } = event
        && signal != Signal::SIGCHLD
    {
        kill(Pid::from_raw(child.id().cast_signed()), signal).or_log("forward a signal");
    }
}

pub(crate) fn run_to_end(mut command: Command, events: &Events) -> io::Result<ExitStatus> {
    prepare_child(&mut command, events.earlier_mask, None);
    wait(command.spawn()?, events)
}

pub(super) fn wait(mut child: Child, events: &Events) -> io::Result<ExitStatus> {
    loop {
        match child.try_wait()? {
            Some(status) => return Ok(status),
            None => forward_signal(&events.next(None, Duration::MAX), &child),
        }
    }
}

/// Returns at the first signal, or when `has_ended` is true.
pub(crate) fn await_signal(events: &Events, has_ended: impl Fn() -> bool) {
    while !has_ended() {
        if let Event::Signal { .. } = events.next(None, CHECK_PERIOD) {
            return;
        }
    }
}
