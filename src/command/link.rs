//! The sockets between our processes, and what the front and the monitor tell each other.

use linux::logging::OrLog;
use linux::sys::signals::ReceivedSignal;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

const MAX_MESSAGE_LEN: usize = 64;

#[derive(Serialize, Deserialize)]
pub(super) enum FrontMessage {
    Received(ReceivedSignal),
    /// Answers `Stop`, once the front is running again.
    Resumed,
}

#[derive(Serialize, Deserialize)]
pub(super) enum MonitorMessage {
    /// The command now has a process, so the front no longer needs to be ready to exec it.
    Forked,
    /// The command was stopped by this signal.
    Stop(i32),
    /// The command sent this signal to its parent, and so meant it for our caller.
    ForCaller(ReceivedSignal),
    Ended(CommandOutcome),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct CommandOutcome {
    /// The status from `waitpid`, or the `errno` of a failed exec.
    pub(super) end: Result<i32, i32>,
    pub has_job_failed: bool,
}

impl CommandOutcome {
    /// The error is the command's failure to start.
    pub(crate) fn status(self) -> io::Result<ExitStatus> {
        self.end.map(ExitStatus::from_raw).map_err(io::Error::from_raw_os_error)
    }
}

/// One end of a pair of sockets, which keeps messages apart.
pub(super) struct MessageLink(OwnedFd);

impl MessageLink {
    pub(super) fn pair() -> io::Result<(Self, Self)> {
        let (kind, flags) = (SocketType::SEQPACKET, SocketFlags::CLOEXEC);
        let (one, other) = rustix::net::socketpair(AddressFamily::UNIX, kind, flags, None)?;
        Ok((Self(one), Self(other)))
    }

    /// If the other end has gone, the next `receive` says so.
    pub(super) fn send(&self, message: &impl Serialize) {
        if let Some(bytes) = postcard::to_stdvec(message).or_log("encode a message") {
            rustix::net::send(&self.0, &bytes, SendFlags::NOSIGNAL).or_log("send a message");
        }
    }

    pub(super) fn wait_for<T: DeserializeOwned>(&self) -> io::Result<T> {
        loop {
            wait_until_readable(&[self.as_fd()], Duration::MAX);
            if let Some(message) = self.receive()? {
                return Ok(message);
            }
        }
    }

    /// Never waits. It fails once the other end has gone, and all that it sent has been received.
    pub(super) fn receive<T: DeserializeOwned>(&self) -> io::Result<Option<T>> {
        let mut bytes = [0; MAX_MESSAGE_LEN];
        match rustix::net::recv(&self.0, &mut bytes, RecvFlags::DONTWAIT) {
            Err(Errno::AGAIN) => Ok(None),
            // The other end closed with messages unread. The kernel reports that once, before the
            // messages that the other end sent.
            Err(Errno::CONNRESET) => self.receive(),
            Err(error) => Err(error.into()),
            Ok((0, _)) => Err(io::ErrorKind::UnexpectedEof.into()),
            Ok((length, _)) => {
                postcard::from_bytes(&bytes[..length]).map(Some).map_err(io::Error::other)
            }
        }
    }
}

impl AsFd for MessageLink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Returns false if the time ran out.
pub(super) fn wait_until_readable(sources: &[BorrowedFd], timeout: Duration) -> bool {
    let mut sources: Vec<_> = sources.iter().map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
    poll(&mut sources, Timespec::try_from(timeout).ok().as_ref()) != Ok(0)
}
