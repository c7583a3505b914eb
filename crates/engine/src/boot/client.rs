//! Asks the background process for something. Every wait has a deadline.

use super::protocol::{self, ControlReply, ControlRequest, IO_TIMEOUT};
use super::runtime;
use crate::session::Progress;
use anyhow::{Result, anyhow};
use linux::files::root::Root;
use linux::files::status::Status;
use linux::logging::{self, OrLog};
use linux::process::alarm::Alarm;
use std::io::ErrorKind::{BrokenPipe, ConnectionRefused, ConnectionReset, NotFound};
use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

/// Returns when the request has been carried out.
pub fn ask(runtime_dir: &Path, request: &ControlRequest) -> Result<()> {
    exchange(runtime_dir, request)?.into_result()
}

/// Returns None if no boot of this system is being recorded. Otherwise returns the recording's
/// progress, if the recorder reports it.
pub fn recording_of(root: &Root, runtime_dir: &Path) -> Option<Option<Progress>> {
    if !runtime::is_recording(runtime_dir) {
        return None;
    }
    let reply = exchange(runtime_dir, &ControlRequest::Progress).or_log("ask the recorder");
    match reply.and_then(|reply| reply.progress) {
        Some((key, progress)) => (Status::of(root).ok()?.key() == key).then_some(Some(progress)),
        // The recorder gave no progress, because it is busy saving its result or belongs to an
        // older release.
        None => (root.is_own() && runtime::is_recording(runtime_dir)).then_some(None),
    }
}

fn exchange(runtime_dir: &Path, request: &ControlRequest) -> Result<ControlReply> {
    // If this process stayed stopped, it would hold its unit, and so the boot.
    let _alarm = Alarm::set();
    let dir = runtime_dir.display();
    send_and_wait(runtime_dir, request).map_err(|error| match error.kind() {
        // A reset or a broken pipe means that the recorder ended while we were waiting to be
        // accepted.
        NotFound | ConnectionRefused | ConnectionReset | BrokenPipe => {
            anyhow!("no recording is under way in {dir}")
        }
        _ => anyhow!(error).context(format!("the recorder at {dir}")),
    })
}

fn send_and_wait(runtime_dir: &Path, request: &ControlRequest) -> io::Result<ControlReply> {
    // Do not test `is_recording` first: the phase units' system call filter has no `flock`.
    let stream = runtime::connect(runtime_dir)?;
    protocol::send(&stream, request)?;
    let reply = await_reply(&stream)?;
    if matches!(request, ControlRequest::Finish { .. }) {
        // The recorder's executable may lie on the file system that our caller unmounts next.
        // The stream closes when the recorder exits.
        stream.set_read_timeout(Some(IO_TIMEOUT))?;
        (&stream).read_to_end(&mut Vec::new()).or_log("wait for the recorder to exit");
    }
    Ok(reply)
}

/// Prints the log lines of every reply, and returns the last reply.
pub(super) fn await_reply(stream: &UnixStream) -> io::Result<ControlReply> {
    let mut timeout = IO_TIMEOUT;
    loop {
        let reply: ControlReply = protocol::receive(stream, timeout)?;
        for line in &reply.log {
            logging::emit(line);
        }
        match reply.more_within_ms {
            Some(ms) => timeout = Duration::from_millis(ms.max(1)),
            None => return Ok(reply),
        }
    }
}
