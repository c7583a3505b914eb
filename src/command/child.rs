//! The command's process. It exists from the start, and executes the command when it is let go.
//!
//! While it waits it has the caller's signal dispositions and mask, so a Ctrl-C or a Ctrl-Z during
//! the load does what it would have done to the command.

use super::link::MessageLink;
use linux::sys::inherited::InheritedState;
use linux::sys::process::fork_process;
use nix::unistd::Pid;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

/// A program heeds what systemd has passed to it only if these variables name its own pid.
const PID_VARIABLES: [&str; 3] = ["LISTEN_PID", "WATCHDOG_PID", "SYSTEMD_EXEC_PID"];

pub(super) struct WaitingCommand {
    pub pid: Pid,
    /// Any message on this link lets the command go. It answers with the `errno` if the exec fails.
    link: MessageLink,
}

impl WaitingCommand {
    /// Forks the command's process. Call this in the monitor.
    pub(super) fn fork(command: &mut Command, inherited: InheritedState) -> io::Result<Self> {
        let front = nix::unistd::getppid().to_string();
        let (link, childs_link) = MessageLink::pair()?;
        if let Some(pid) = fork_process()? {
            return Ok(Self { pid, link });
        }
        drop(link);
        inherited.restore_signals();
        for name in PID_VARIABLES {
            if std::env::var(name).is_ok_and(|pid| pid == front) {
                command.env(name, Pid::this().to_string());
            }
        }
        if childs_link.wait_for::<bool>().is_ok() {
            childs_link.send(&command.exec().raw_os_error().unwrap_or(libc::EINVAL));
        }
        std::process::exit(1)
    }

    pub(super) fn let_go(&self) {
        self.link.send(&true);
    }

    /// The `errno` of a failed exec. Call this once the process has ended.
    pub(super) fn exec_error(&self) -> Option<i32> {
        self.link.receive().ok()?
    }
}

impl AsFd for WaitingCommand {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.link.as_fd()
    }
}
