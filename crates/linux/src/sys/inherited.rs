//! The state that our caller gave this process, for a command that is to start with the same.

use super::signals::{SignalMask, set_ignored};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static IGNORED_SIGPIPE: AtomicBool = AtomicBool::new(false);
static CLOSED_STREAMS: [AtomicBool; 3] = [const { AtomicBool::new(false) }; 3];

/// Before `main`, Rust's runtime ignores SIGPIPE, and opens `/dev/null` for each standard stream
/// that is closed. The C library calls this function earlier still.
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_RUNTIME: extern "C" fn() = note_what_the_runtime_changes;

extern "C" fn note_what_the_runtime_changes() {
    IGNORED_SIGPIPE.store(set_ignored(libc::SIGPIPE, true), Relaxed);
    for (stream, is_closed) in (0..).zip(&CLOSED_STREAMS) {
        // SAFETY: the call only asks about a number.
        is_closed.store(unsafe { libc::fcntl(stream, libc::F_GETFD) } < 0, Relaxed);
    }
}

/// What this process changes for its own sake. A child inherits all the rest as it was.
#[derive(Clone, Copy)]
pub struct InheritedState {
    mask: SignalMask,
    ignored_sigchld: bool,
    descriptor_limit: Rlimit,
}

impl InheritedState {
    /// From now on SIGCHLD is not ignored, since a child's status would be lost.
    pub fn save() -> Self {
        Self {
            mask: SignalMask::current(),
            ignored_sigchld: set_ignored(libc::SIGCHLD, false),
            descriptor_limit: getrlimit(Resource::Nofile),
        }
    }

    /// Has `command` start with this state.
    pub fn pass_to(self, command: &mut Command) {
        // SAFETY: the closure only makes system calls, and allocates and locks nothing.
        unsafe { command.pre_exec(move || self.restore()) };
    }

    pub fn restore_signals(self) {
        set_ignored(libc::SIGPIPE, IGNORED_SIGPIPE.load(Relaxed));
        set_ignored(libc::SIGCHLD, self.ignored_sigchld);
        self.mask.set();
    }

    fn restore(self) -> io::Result<()> {
        self.restore_signals();
        for (stream, is_closed) in (0..).zip(&CLOSED_STREAMS) {
            if is_closed.load(Relaxed) {
                // SAFETY: the descriptor stays open for as long as any code of ours runs.
                unsafe { libc::fcntl(stream, libc::F_SETFD, libc::FD_CLOEXEC) };
            }
        }
        Ok(setrlimit(Resource::Nofile, self.descriptor_limit)?)
    }
}
