//! Asks the background process for something. Every wait has a deadline.

use super::protocol::{self, PROMPTLY, Reply, Request};
use super::runtime;
use crate::host::alarm::Alarm;
use crate::{logging, session};
use anyhow::{Context, Result, bail};
use std::io::Read;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

/// Returns when the request has been carried out.
pub fn ask(runtime_dir: &Path, request: &Request) -> Result<()> {
    // Stopped, this process would hold its unit, and so the boot.
    let _alarm = Alarm::set();
    let context = || format!("the recorder at {}", runtime_dir.display());
    let Some(stream) = runtime::connect(runtime_dir).with_context(context)? else {
        session::undo_leftover(runtime_dir);
        bail!("no recording is under way in {}", runtime_dir.display());
    };
    protocol::send(&stream, request).with_context(context)?;
    let outcome = await_reply(&stream);
    if *request == Request::Finish && outcome.is_ok() {
        // Its own executable may lie on the file system that the caller unmounts next.
        stream.set_read_timeout(Some(PROMPTLY))?;
        (&stream).read_to_end(&mut Vec::new()).ok();
    }
    match outcome.with_context(context)?.error {
        Some(error) => bail!(error),
        None => Ok(()),
    }
}

/// Passes on the log lines of every reply, and returns the last one.
pub(super) fn await_reply(stream: &UnixStream) -> Result<Reply> {
    let mut patience = PROMPTLY;
    loop {
        let reply: Reply = protocol::receive(stream, patience)?;
        reply.log.iter().for_each(|line| logging::emit(line));
        match reply.more_within_ms {
            Some(ms) => patience = Duration::from_millis(ms.max(1)),
            None => return Ok(reply),
        }
    }
}
