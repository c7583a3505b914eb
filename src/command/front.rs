//! The front is the process that our caller started. The caller treats it as if it were the
//! command.

use super::child::WaitingCommand;
use super::helper::HelperJob;
use super::link::{CommandOutcome, FrontMessage, MessageLink, MonitorMessage, wait_until_readable};
use super::monitor::{self, FrontHandle};
use anyhow::{Context, Result, bail};
use linux::logging::OrLog;
use linux::sys::inherited::InheritedState;
use linux::sys::process::{fork_process, release_descriptors};
use linux::sys::signals::{ReceivedSignal, SignalQueue, take_default_action};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::{Pid, getppid};
use rustix::process::{WaitOptions, waitpid};
use std::os::fd::AsFd;
use std::process::Command;
use std::time::Duration;

struct Front {
    signals: SignalQueue,
    link: MessageLink,
    monitor: Pid,
}

/// Runs `command` beside `job`, and returns when both have ended. After an error, neither has begun.
///
/// Call it from a process with one thread, and own no descriptor across it but those in `job`.
pub(crate) fn wrap(
    command: &mut Command,
    inherited: InheritedState,
    job: impl HelperJob,
) -> Result<CommandOutcome> {
    let (link, monitors_link) = MessageLink::pair().context("cannot make a socket")?;
    let handle = FrontHandle::of_this_process(monitors_link)?;
    let signals = SignalQueue::new().context("cannot receive signals")?;
    let Some(monitor) = fork_process().context("cannot fork")? else {
        drop(link);
        if let Some(command) = WaitingCommand::fork(command, inherited).or_log("fork") {
            monitor::run(handle, &signals, command, job);
        }
        std::process::exit(0)
    };
    drop((handle, job));
    Front { signals, link, monitor }.serve()
}

impl Front {
    fn serve(self) -> Result<CommandOutcome> {
        let mut has_forked = false;
        let mut outcome = None;
        let monitors_status = loop {
            // Until the command has a process, the signals stay pending, in case we become it.
            let sources = [self.link.as_fd(), self.signals.as_fd()];
            wait_until_readable(&sources[..=usize::from(has_forked)], Duration::MAX);
            if has_forked {
                self.report_signals();
            }
            match self.link.receive() {
                Ok(Some(MonitorMessage::Forked)) => {
                    has_forked = true;
                    release_descriptors(&sources);
                }
                Ok(Some(MonitorMessage::Stop(number))) => {
                    take_default_action(number);
                    self.link.send(&FrontMessage::Resumed);
                }
                Ok(Some(MonitorMessage::ForCaller(signal))) => signal_caller(signal),
                Ok(Some(MonitorMessage::Ended(ended))) => outcome = Some(ended),
                Ok(None) => self.continue_monitor(),
                Err(_) => break self.wait_for_monitor(),
            }
        };
        if !has_forked {
            bail!("cannot fork");
        }
        // If the monitor was killed, the command's status is lost, and we end as the monitor did.
        Ok(outcome.unwrap_or(CommandOutcome { end: Ok(monitors_status), has_job_failed: false }))
    }

    fn report_signals(&self) {
        for signal in self.signals.take() {
            if !signal.is_from(self.monitor) {
                self.continue_monitor();
                self.link.send(&FrontMessage::Received(signal));
            }
        }
    }

    /// SIGSTOP to the group stops the monitor too, and a SIGCONT may then come to us alone.
    fn continue_monitor(&self) {
        let flags = WaitPidFlag::WSTOPPED | WaitPidFlag::WNOHANG;
        if let Ok(WaitStatus::Stopped(..)) = waitid(Id::Pid(self.monitor), flags) {
            kill(self.monitor, Signal::SIGCONT).or_log("continue the monitor");
        }
    }

    fn wait_for_monitor(&self) -> i32 {
        let pid = rustix::process::Pid::from_raw(self.monitor.as_raw());
        let ended = waitpid(pid, WaitOptions::empty()).or_log("wait for the monitor").flatten();
        ended.map_or(libc::SIGKILL, |(_, status)| status.as_raw())
    }
}

fn signal_caller(signal: ReceivedSignal) {
    // A parent in another pid namespace shows as 0.
    if getppid().as_raw() > 0 {
        signal.pass_to(getppid());
    }
}
