//! Passes a session from the initramfs's process to a new process in the real root.
//!
//! The old process keeps the initramfs in memory and belongs to no unit, so it should not live
//! long. It stays in charge until the new one confirms, so a failure on either side loses nothing.

use super::client::await_reply;
use super::protocol::{self, ControlReply, ControlRequest, IO_TIMEOUT};
use super::runtime::RuntimeDir;
use crate::session::{Session, Snapshot};
use crate::setup::Setup;
use crate::store::MAX_FILE_SIZE;
use crate::store::envelope::{Format, seal, unseal};
use anyhow::{Context, Result, bail, ensure};
use model::units::to_usize;
use rustix::io::retry_on_intr;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer};
use rustix::net::{SendAncillaryMessage, SendFlags, recvmsg, sendmsg};
use std::io::{IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

/// Room for three descriptors: the runtime directory, the listening socket and the fanotify group.
const ANCILLARY_LEN: usize = rustix::cmsg_space!(ScmRights(3));

/// Sends the session to the new process. After an error, the session carries on in this one.
pub(super) fn give(
    session: &mut Session,
    runtime: &RuntimeDir,
    stream: &UnixStream,
    snapshot_version: u32,
) -> Result<()> {
    if snapshot_version != Snapshot::VERSION {
        let reason = "the initramfs holds another release, which carries on by itself";
        protocol::send(
            stream,
            &ControlReply { error: Some(reason.into()), ..ControlReply::default() },
        )?;
        bail!("the new process asks for snapshot format {snapshot_version}");
    }
    let result = send_session(session, runtime, stream);
    if result.is_err() {
        session.start_threads()?;
    }
    result
}

fn send_session(
    session: &mut Session,
    runtime: &RuntimeDir,
    mut stream: &UnixStream,
) -> Result<()> {
    let (snapshot, group) = session.suspend();
    let bytes = seal(&snapshot)?;
    protocol::send(
        stream,
        &ControlReply { snapshot_bytes: Some(bytes.len() as u64), ..ControlReply::last(Ok(())) },
    )?;
    let own = [runtime.dir.as_fd(), runtime.listener.as_fd()];
    let descriptors: Vec<_> = own.into_iter().chain(group).collect();
    send_descriptors(stream, &descriptors)?;
    stream.write_all(&bytes)?;
    let confirmation: ControlRequest = protocol::receive(stream, 2 * IO_TIMEOUT)?;
    ensure!(confirmation == ControlRequest::TakenOver, "the new process did not confirm");
    Ok(protocol::send(stream, &ControlReply::default())?)
}

/// Receives the session from the old process.
pub(super) fn take(setup: Setup, mut stream: &UnixStream) -> Result<(Session, RuntimeDir)> {
    ensure!(protocol::is_root(stream), "whoever listens in the runtime directory is not root");
    protocol::send(stream, &ControlRequest::TakeOver { snapshot: Snapshot::VERSION })?;
    let reply = await_reply(stream)?;
    let Some(length) = reply.snapshot_bytes.filter(|&length| length <= MAX_FILE_SIZE.0) else {
        bail!(reply.error.unwrap_or("the recorder sent no snapshot".into()));
    };
    stream.set_read_timeout(Some(IO_TIMEOUT))?;
    let mut descriptors = receive_descriptors(stream)?.into_iter();
    let (dir, listener) =
        descriptors.next().zip(descriptors.next()).context("the recorder sent no descriptors")?;
    let mut bytes = vec![0; to_usize(length)];
    stream.read_exact(&mut bytes)?;
    let mut session = Session::adopt(setup, unseal(&bytes)?, descriptors.next())?;
    protocol::send(stream, &ControlRequest::TakenOver)?;
    // If this answer does not come, the old process has given up waiting and is still in charge.
    await_reply(stream)?;
    session.start_threads()?;
    Ok((session, RuntimeDir { dir: dir.into(), listener: listener.into() }))
}

/// Descriptors cannot travel without data, so they are attached to a single zero byte.
fn send_descriptors(stream: &UnixStream, descriptors: &[BorrowedFd]) -> Result<()> {
    let mut space = [MaybeUninit::uninit(); ANCILLARY_LEN];
    let mut ancillary = SendAncillaryBuffer::new(&mut space);
    ancillary.push(SendAncillaryMessage::ScmRights(descriptors));
    retry_on_intr(|| sendmsg(stream, &[IoSlice::new(&[0])], &mut ancillary, SendFlags::NOSIGNAL))?;
    Ok(())
}

fn receive_descriptors(stream: &UnixStream) -> Result<Vec<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); ANCILLARY_LEN];
    let mut ancillary = RecvAncillaryBuffer::new(&mut space);
    retry_on_intr(|| {
        recvmsg(stream, &mut [IoSliceMut::new(&mut [0])], &mut ancillary, RecvFlags::CMSG_CLOEXEC)
    })?;
    let mut descriptors = Vec::new();
    for message in ancillary.drain() {
        if let RecvAncillaryMessage::ScmRights(received) = message {
            descriptors.extend(received);
        }
    }
    Ok(descriptors)
}
