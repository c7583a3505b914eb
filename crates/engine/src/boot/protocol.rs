//! The messages on the control socket. Each is one line of JSON, and docs/dev/formats.md describes
//! them.
//!
//! The two ends can belong to different releases, so unknown fields are ignored.

use crate::clock::Startup;
use crate::session::Progress;
use anyhow::anyhow;
use linux::files::status::FileKey;
use linux::logging::{self, OrLog};
use model::units::Millis;
use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

const VERSION: u32 = 1;
const MAX_LINE_LEN: usize = 1 << 20;
/// The longest timeout that we accept from the other end. No setting can ask for more.
const MAX_TIMEOUT: Duration = Duration::from_secs(2 * 86_400);
/// How long either end waits for something that should come at once.
pub(crate) const IO_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the daemon waits for a request. It is short, because no other client is served
/// meanwhile.
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(1);
/// Saving may include test reads and several flushes of a slow, busy disk.
pub(super) const MAX_FINISH_TIME: Duration = Duration::from_secs(60);
/// Added to the time that work may take, so that the client does not give up first.
const REPLY_MARGIN: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum ControlRequest {
    Phase {
        name: String,
    },
    /// The unit that stands for the end of the boot is up.
    Booted,
    /// The unit that will end the recording says what it is waiting for.
    Settling {
        /// A display manager is running, so the boot lasts until the desktop is up.
        has_desktop: bool,
        ends_in_ms: Option<Millis>,
    },
    Progress,
    Finish {
        #[serde(default)]
        startup: Option<Startup>,
    },
    /// Asks for the session, in a snapshot of this format version.
    TakeOver {
        snapshot: u32,
    },
    /// The snapshot has been loaded, and the old process may exit.
    TakenOver,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ControlReply {
    /// Lines that the background process has logged since its last reply.
    pub log: Vec<String>,
    /// Set on a reply that is not the last: the next one comes within this time.
    pub more_within_ms: Option<u64>,
    pub error: Option<String>,
    /// The length of the snapshot that follows.
    pub snapshot_bytes: Option<u64>,
    /// The answer to `Progress`, with the device and the inode of the recorder's root.
    pub progress: Option<(FileKey, Progress)>,
}

#[derive(Serialize, Deserialize)]
struct VersionedMessage<T> {
    protocol: u32,
    #[serde(flatten)]
    message: T,
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(&VersionedMessage { protocol: VERSION, message })?;
    line.push(b'\n');
    stream.set_write_timeout(Some(IO_TIMEOUT))?;
    stream.write_all(&line)
}

#[expect(
    clippy::unused_result_ok,
    reason = "a client may be killed or give up at any time, and the session does not depend on it"
)]
pub(super) fn send_reply(client: &UnixStream, reply: &ControlReply) {
    send(client, reply).ok();
}

pub fn receive<T: DeserializeOwned>(stream: &UnixStream, timeout: Duration) -> io::Result<T> {
    let reader = DeadlineReader { stream, deadline: Instant::now() + timeout.min(MAX_TIMEOUT) };
    read_message(reader).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => io::Error::other(format!("no answer within {timeout:?}")),
        _ => error,
    })
}

/// Reads no further than the line's end, since descriptors may be attached to what follows.
pub fn read_message<T: DeserializeOwned>(mut input: impl Read) -> io::Result<T> {
    let (mut line, mut byte) = (Vec::new(), [0]);
    while line.last() != Some(&b'\n') {
        if line.len() == MAX_LINE_LEN {
            return Err(io::Error::other("the message is past the limit of 1 MiB"));
        }
        input.read_exact(&mut byte).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => io::Error::other("it ended without an answer"),
            _ => error,
        })?;
        line.push(byte[0]);
    }
    Ok(serde_json::from_slice::<VersionedMessage<T>>(&line)?.message)
}

pub fn is_root(peer: &UnixStream) -> bool {
    // rustix cannot represent a peer in another pid namespace, whose pid reads as 0.
    getsockopt(peer, PeerCredentials).is_ok_and(|peer| peer.uid() == 0)
}

/// Applies one deadline to a whole message, however slowly its bytes come.
struct DeadlineReader<'a> {
    stream: &'a UnixStream,
    deadline: Instant,
}

impl Read for DeadlineReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match recv(self.stream, &mut *buffer, RecvFlags::DONTWAIT) {
                Err(Errno::AGAIN) if Instant::now() < self.deadline => {}
                received => return Ok(received?.0),
            }
            let left = Timespec::try_from(self.deadline - Instant::now()).ok();
            poll(&mut [PollFd::new(self.stream, PollFlags::IN)], left.as_ref())
                .or_log("poll the control socket");
        }
    }
}

impl ControlReply {
    /// Tells the client to wait for another reply, since the work may take `limit`.
    pub fn working(limit: Duration) -> Self {
        Self { log: logging::take_undelivered(), ..Self::wait_for(limit) }
    }

    /// As `working`, but it leaves the log lines for another client.
    pub(super) fn wait_for(limit: Duration) -> Self {
        let more_within_ms =
            Some((limit + REPLY_MARGIN).as_millis().try_into().unwrap_or(u64::MAX));
        Self { more_within_ms, ..Self::default() }
    }

    /// Builds the final reply. It takes the undelivered log lines, so call it after everything that
    /// the client should hear about has been logged.
    pub fn last(result: anyhow::Result<()>) -> Self {
        let error = result.err().map(|error| format!("{error:#}"));
        Self { log: logging::take_undelivered(), error, ..Self::default() }
    }

    pub(crate) fn into_result(self) -> anyhow::Result<()> {
        match self.error {
            Some(error) => Err(anyhow!(error)),
            None => Ok(()),
        }
    }
}
