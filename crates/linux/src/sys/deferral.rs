//! Puts off the signals that ask a process to end, for work that must not stop half-way.

use crate::logging::OrLog;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicI32, Ordering};

const REQUESTS_TO_END: [Signal; 4] =
    [Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM];

/// The number of the last signal that was put off, or zero.
static RECEIVED: AtomicI32 = AtomicI32::new(0);

/// While it exists, those signals are only noted. Dropping it raises the last one that came.
///
/// It uses a handler because a signal mask would protect one thread only.
pub struct DeferredSignals(Vec<(Signal, SigAction)>);

impl DeferredSignals {
    pub fn new() -> nix::Result<Self> {
        let noting =
            SigAction::new(SigHandler::Handler(note), SaFlags::SA_RESTART, SigSet::empty());
        let mut deferred = Self(Vec::new());
        for signal in REQUESTS_TO_END {
            // SAFETY: the handler only uses an atomic and `write`.
            deferred.0.push((signal, unsafe { sigaction(signal, &noting) }?));
        }
        Ok(deferred)
    }
}

impl Drop for DeferredSignals {
    fn drop(&mut self) {
        for (signal, before) in &self.0 {
            // SAFETY: this action was in force before, and is as safe as it was then.
            unsafe { sigaction(*signal, before) }.or_log("restore a signal's action");
        }
        if let Ok(signal) = Signal::try_from(RECEIVED.swap(0, Ordering::SeqCst)) {
            raise(signal).or_log("raise a deferred signal");
        }
    }
}

#[expect(clippy::unused_result_ok, reason = "a signal handler cannot log")]
extern "C" fn note(signal: libc::c_int) {
    if RECEIVED.swap(signal, Ordering::SeqCst) == 0 {
        let message = b"bootprefetch: finishing first, so that nothing is left half done\n";
        rustix::io::write(rustix::stdio::stderr(), message).ok();
    }
}

/// Has `command` run in a session of its own, which neither Ctrl-C nor a hang-up reaches.
pub fn in_own_session(command: &mut Command) {
    // SAFETY: the closure only makes a system call.
    unsafe { command.pre_exec(|| Ok(rustix::process::setsid().map(drop)?)) };
}
