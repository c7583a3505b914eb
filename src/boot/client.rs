//! Asks the background process for something. Every wait has a deadline.

use super::protocol::{self, ControlReply, ControlRequest, IO_TIMEOUT};
use super::runtime;
use crate::host::alarm::Alarm;
use crate::host::root::Root;
use crate::host::status::Status;
use crate::logging::{self, OrLog};
use crate::session::Progress;
use anyhow::{Context, Result, bail};
use std::io::{ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

/// Returns when the request has been carried out.
pub(crate) fn ask(runtime_dir: &Path, request: &ControlRequest) -> Result<()> {
    exchange(runtime_dir, request)?.into_result()
}

/// Whether a boot of this system is being recorded, and how far it is if its recorder says so.
pub(crate) fn recording_of(root: &Root, runtime_dir: &Path) -> Option<Option<Progress>> {
    if !runtime::is_recording(runtime_dir) {
        return None;
    }
    let reply = exchange(runtime_dir, &ControlRequest::Progress).or_log("ask the recorder");
    match reply.and_then(|reply| reply.progress) {
        Some((key, progress)) => (Status::of(root).ok()?.key() == key).then_some(Some(progress)),
        // It is an older release's, or is saving its result.
        None => (root.is_running_system() && runtime::is_recording(runtime_dir)).then_some(None),
    }
}

fn exchange(runtime_dir: &Path, request: &ControlRequest) -> Result<ControlReply> {
    // If this process stayed stopped, it would hold its unit, and so the boot.
    let _alarm = Alarm::set();
    let context = || format!("the recorder at {}", runtime_dir.display());
    // Do not test `is_recording` first: the phase units' system call filter has no `flock`.
    let stream = match runtime::connect(runtime_dir) {
        Ok(stream) => stream,
        Err(e) if matches!(e.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
            bail!("no recording is under way in {}", runtime_dir.display());
        }
        Err(error) => return Err(error).with_context(context),
    };
    protocol::send(&stream, request).with_context(context)?;
    let reply = await_reply(&stream).with_context(context)?;
    if matches!(request, ControlRequest::Finish { .. }) {
        // The recorder's executable may lie on the file system that our caller unmounts next.
        // The stream closes when the recorder exits.
        stream.set_read_timeout(Some(IO_TIMEOUT))?;
        (&stream).read_to_end(&mut Vec::new()).or_log("wait for the recorder to exit");
    }
    Ok(reply)
}

/// Prints the log lines of every reply, and returns the last reply.
pub(super) fn await_reply(stream: &UnixStream) -> Result<ControlReply> {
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
