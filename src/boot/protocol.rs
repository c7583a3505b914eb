//! What passes over the control socket: one line of JSON each way. docs/formats.md describes it.
//!
//! The two ends are often different releases, so unknown fields are ignored and none is removed.

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

const VERSION: u32 = 1;
const LONGEST_LINE: usize = 1 << 20;
/// More than any setting can ask for.
const LONGEST_PATIENCE: Duration = Duration::from_secs(2 * 86_400);
/// How long either end waits for something that should come at once.
pub const PROMPTLY: Duration = Duration::from_secs(5);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Phase {
        name: String,
    },
    /// The unit that stands for the end of the boot is up.
    Booted,
    Finish,
    /// Asks for the session, in a snapshot of this format version.
    TakeOver {
        snapshot: u32,
    },
    /// The snapshot has been taken in, and the old process may go.
    TakenOver,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Reply {
    /// Lines that the background process has logged since its last reply.
    pub log: Vec<String>,
    /// Set on a reply that is not the last: the next one comes within this time.
    pub more_within_ms: Option<u64>,
    pub error: Option<String>,
    /// The length of the snapshot that follows.
    pub snapshot_bytes: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    protocol: u32,
    #[serde(flatten)]
    message: T,
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(&Versioned { protocol: VERSION, message })?;
    line.push(b'\n');
    stream.set_write_timeout(Some(PROMPTLY))?;
    stream.write_all(&line)
}

pub fn receive<T: DeserializeOwned>(stream: &UnixStream, patience: Duration) -> io::Result<T> {
    let timed = Timed { stream, deadline: Instant::now() + patience.min(LONGEST_PATIENCE) };
    read_message(timed).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => io::Error::other(format!("no answer within {patience:?}")),
        _ => error,
    })
}

/// Reads no further than the line's end, since descriptors may be attached to what follows.
pub fn read_message<T: DeserializeOwned>(mut input: impl Read) -> io::Result<T> {
    let (mut line, mut byte) = (Vec::new(), [0]);
    while line.last() != Some(&b'\n') {
        if line.len() == LONGEST_LINE {
            return Err(io::Error::other("the message is past the limit of 1 MiB"));
        }
        input.read_exact(&mut byte).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => io::Error::other("it ended without an answer"),
            _ => error,
        })?;
        line.push(byte[0]);
    }
    Ok(serde_json::from_slice::<Versioned<T>>(&line)?.message)
}

pub fn is_root(peer: &UnixStream) -> bool {
    rustix::net::sockopt::socket_peercred(peer).is_ok_and(|peer| peer.uid.is_root())
}

/// One deadline for a whole message, however slowly its bytes come.
struct Timed<'a> {
    stream: &'a UnixStream,
    deadline: Instant,
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match recv(self.stream, &mut *buffer, RecvFlags::DONTWAIT) {
                Err(Errno::AGAIN) if Instant::now() < self.deadline => {}
                received => return Ok(received?.0),
            }
            let left = Timespec::try_from(self.deadline - Instant::now()).ok();
            poll(&mut [PollFd::new(self.stream, PollFlags::IN)], left.as_ref()).ok();
        }
    }
}

impl Reply {
    /// Not the last reply: the work may take `limit`.
    pub fn working(limit: Duration) -> Self {
        let more_within_ms = Some((limit + Duration::from_secs(2)).as_millis() as u64);
        Self { more_within_ms, ..Self::last(Ok(())) }
    }

    pub fn last(result: anyhow::Result<()>) -> Self {
        let error = result.err().map(|error| format!("{error:#}"));
        Self { log: crate::logging::take_undelivered(), error, ..Self::default() }
    }
}
