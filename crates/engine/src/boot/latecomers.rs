//! Answers the clients that connect while the recorder is saving its session.
//!
//! Saving can take longer than a client waits for a first reply. A `finish` that gave up then would
//! let its caller go on, perhaps to a shutdown, before the plan is stored.

use super::protocol::send_reply;
use super::protocol::{self, ControlReply, ControlRequest, MAX_FINISH_TIME, REQUEST_TIMEOUT};
use linux::logging::OrLog;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use std::io::{self, PipeReader};
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;

/// Runs `save`, and meanwhile tells each new client that the recording has ended. A `finish` client
/// gets that answer only when `save` has returned.
pub(super) fn answer_during<T>(listener: &UnixListener, save: impl FnOnce() -> T) -> T {
    let Some((until_saved, saving)) = io::pipe().or_log("make a pipe") else { return save() };
    thread::scope(|scope| {
        let thread = thread::Builder::new().name("latecomers".into());
        thread.spawn_scoped(scope, || serve(listener, &until_saved)).or_log("start a thread");
        let result = save();
        drop(saving);
        result
    })
}

fn serve(listener: &UnixListener, until_saved: &PipeReader) {
    let mut finishers = Vec::new();
    loop {
        let mut sources =
            [PollFd::new(until_saved, PollFlags::IN), PollFd::new(listener, PollFlags::IN)];
        if retry_on_intr(|| poll(&mut sources, None)).is_err() || !sources[0].revents().is_empty() {
            break;
        }
        match listener.accept() {
            Ok((client, _)) if protocol::is_root(&client) => finishers.extend(answer(client)),
            Ok(_) => {}
            // We cannot accept any more clients. They stay in the socket's queue, and are released
            // when this process exits.
            Err(_) => drop(io::copy(&mut { until_saved }, &mut io::sink())),
        }
    }
    for client in finishers {
        refuse(&client);
        // The client waits for the stream to close, which must mean that we have exited.
        std::mem::forget(client);
    }
}

/// Returns the client if it has to wait. The log lines are kept for the first `finish`.
fn answer(client: UnixStream) -> Option<UnixStream> {
    if let Ok(ControlRequest::Finish { .. }) = protocol::receive(&client, REQUEST_TIMEOUT) {
        send_reply(&client, &ControlReply::wait_for(MAX_FINISH_TIME));
        return Some(client);
    }
    refuse(&client);
    None
}

fn refuse(client: &UnixStream) {
    let error = Some("no recording is under way any more".to_owned());
    send_reply(client, &ControlReply { error, ..ControlReply::default() });
}
