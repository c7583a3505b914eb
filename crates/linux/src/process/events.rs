//! One `poll` for all that a main loop waits for: a signal, a change of mounts, or a descriptor.

use crate::Host;
use crate::logging::OrLog;
use anyhow::Result;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::OFlags;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

pub enum Event {
    Signal { signal: Signal },
    Mounts,
    Readable,
    Timeout,
}

pub struct Events {
    signals: SignalFd,
    mounts: File,
}

impl Events {
    /// Blocks `signals`. Call it before any thread starts, so that none of them takes one.
    pub fn new(host: &Host, signals: &[Signal]) -> Result<Self> {
        let set: SigSet = signals.iter().copied().collect();
        set.thread_block()?;
        Ok(Self {
            signals: SignalFd::with_flags(&set, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?,
            mounts: host.kernel.own.open("mountinfo", OFlags::RDONLY)?,
        })
    }

    pub fn next(&self, own: Option<BorrowedFd>, timeout: Duration) -> Event {
        let mut sources = vec![
            PollFd::new(&self.mounts, PollFlags::PRI),
            PollFd::from_borrowed_fd(self.signals.as_fd(), PollFlags::IN),
        ];
        sources.extend(own.map(|own| PollFd::from_borrowed_fd(own, PollFlags::IN)));
        poll(&mut sources, Timespec::try_from(timeout).ok().as_ref()).or_log("poll");
        // A change of mounts is returned first. The poll has already cleared that event, so it
        // would not be reported again.
        match sources.iter().position(|source| !source.revents().is_empty()) {
            Some(0) => Event::Mounts,
            Some(1) => self.take_signal().unwrap_or(Event::Timeout),
            Some(_) => Event::Readable,
            None => Event::Timeout,
        }
    }

    fn take_signal(&self) -> Option<Event> {
        let info = self.signals.read_signal().ok()??;
        let signal = Signal::try_from(info.ssi_signo.cast_signed()).ok()?;
        Some(Event::Signal { signal })
    }
}
