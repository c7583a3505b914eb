//! Signals by number. nix knows no real-time signal, and glibc hides two more from its callers.

use super::checked;
use crate::logging::OrLog;
use nix::sys::signalfd::SignalFd;
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd};

/// From this number on, the kernel queues every signal. Below it, those that are pending merge.
const FIRST_REAL_TIME: i32 = 32;

/// The kernel's `sigset_t`.
#[derive(Clone, Copy)]
pub(crate) struct SignalMask(u64);

impl SignalMask {
    const ALL: Self = Self(u64::MAX);

    pub fn current() -> Self {
        Self(0).apply(libc::SIG_BLOCK)
    }

    pub fn set(self) {
        self.apply(libc::SIG_SETMASK);
    }

    /// Returns the mask that this thread had before.
    fn apply(self, how: libc::c_int) -> Self {
        let mut earlier = 0_u64;
        let (new, old) = (&raw const self.0, &raw mut earlier);
        // SAFETY: both sets have the size that is passed, and outlive the call.
        unsafe { libc::syscall(libc::SYS_rt_sigprocmask, how, new, old, size_of::<u64>()) };
        Self(earlier)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReceivedSignal {
    pub number: i32,
    /// The process that sent it. None if the kernel did, as for a terminal, a timer or a child.
    pub sender: Option<i32>,
    /// What `sigqueue` has attached.
    pub value: Option<usize>,
}

impl ReceivedSignal {
    pub fn is_real_time(self) -> bool {
        self.number >= FIRST_REAL_TIME
    }

    pub fn is_from(self, process: Pid) -> bool {
        self.sender == Some(process.as_raw())
    }

    /// A negative `target` is a process group, as for `kill`.
    pub fn pass_to(self, target: Pid) {
        let (pid, number) = (target.as_raw(), self.number);
        let result = if let Some(value) = self.value.filter(|_| pid > 0) {
            let value = libc::sigval { sival_ptr: std::ptr::without_provenance_mut(value) };
            // SAFETY: the kernel only copies the value.
            unsafe { libc::sigqueue(pid, number, value) }
        } else {
            // SAFETY: the call takes only numbers.
            unsafe { libc::kill(pid, number) }
        };
        checked(result).or_log("pass a signal on");
    }
}

/// Receives every signal that can be blocked. After a fork, each process reads its own from it.
pub struct SignalQueue(SignalFd);

impl SignalQueue {
    /// Blocks them all. Call it before any thread starts.
    pub fn new() -> io::Result<Self> {
        let (all, flags) = (SignalMask::ALL.0, libc::SFD_CLOEXEC | libc::SFD_NONBLOCK);
        // SAFETY: the set has the size that is passed, and outlives the call.
        let fd = unsafe {
            libc::syscall(libc::SYS_signalfd4, -1, &raw const all, size_of::<u64>(), flags)
        };
        let fd = checked(fd)?.try_into().map_err(io::Error::other)?;
        SignalMask::ALL.set();
        // SAFETY: the call has just returned this descriptor, so nothing else owns it.
        Ok(Self(unsafe { SignalFd::from_owned_fd(OwnedFd::from_raw_fd(fd)) }))
    }

    /// Takes all that are pending. It leaves out those about this process's own children and writes.
    pub fn take(&self) -> Vec<ReceivedSignal> {
        let pending = std::iter::from_fn(|| self.0.read_signal().ok()?);
        let signals = pending.map(|info| ReceivedSignal {
            number: info.ssi_signo.cast_signed(),
            sender: matches!(info.ssi_code, libc::SI_USER | libc::SI_QUEUE | libc::SI_TKILL)
                .then_some(info.ssi_pid.cast_signed()),
            value: info.ssi_ptr.try_into().ok().filter(|_| info.ssi_code == libc::SI_QUEUE),
        });
        let is_about_us = |signal: &ReceivedSignal| {
            signal.is_from(Pid::this()) || (signal.number, signal.sender) == (libc::SIGCHLD, None)
        };
        signals.filter(|signal| !is_about_us(signal)).collect()
    }
}

impl AsFd for SignalQueue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Sets whether a signal is ignored or has its default action. Returns whether it was ignored.
pub(super) fn set_ignored(number: i32, is_ignored: bool) -> bool {
    let action = if is_ignored { libc::SIG_IGN } else { libc::SIG_DFL };
    // SAFETY: neither action runs code of ours.
    unsafe { libc::signal(number, action) == libc::SIG_IGN }
}

/// Stops or ends this process by a signal, so that our parent sees what our child's parent saw.
///
/// It returns when the process is continued, or at once if the kernel drops the signal.
pub fn take_default_action(number: i32) {
    set_ignored(number, false);
    // SAFETY: the call takes only numbers.
    unsafe { libc::kill(libc::getpid(), number) };
    SignalMask(1 << (number - 1)).apply(libc::SIG_UNBLOCK).set();
}
