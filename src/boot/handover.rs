//! Passes a session from the initramfs's process to one in the real root.
//!
//! The old process pins the initramfs's memory and lies outside every unit. It stays in charge
//! until the new one confirms, so a failure on either side loses nothing.

use super::client::await_reply;
use super::protocol::{self, PROMPTLY, Reply, Request};
use super::runtime::Runtime;
use crate::session::{Session, Setup, Snapshot};
use crate::store::LARGEST_FILE;
use crate::store::envelope::{Format, seal, unseal};
use anyhow::{Context, Result, bail, ensure};
use rustix::io::retry_on_intr;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use std::io::{IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

/// The runtime directory, the listening socket and the fanotify group.
const SPACE: usize = rustix::cmsg_space!(ScmRights(3));

/// The old process's side. After an error the session carries on here.
pub(super) fn give(
    session: &mut Session,
    runtime: &Runtime,
    stream: &UnixStream,
    wanted: u32,
) -> Result<()> {
    if wanted != Snapshot::VERSION {
        let reason = "the initramfs holds another release, which carries on by itself";
        protocol::send(stream, &Reply { error: Some(reason.into()), ..Reply::default() })?;
        bail!("the new process asks for snapshot format {wanted}");
    }
    let given = send(session, runtime, stream);
    if given.is_err() {
        session.carry_on()?;
    }
    given
}

fn send(session: &mut Session, runtime: &Runtime, mut stream: &UnixStream) -> Result<()> {
    let (snapshot, group) = session.suspend();
    let bytes = seal(&snapshot)?;
    protocol::send(
        stream,
        &Reply { snapshot_bytes: Some(bytes.len() as u64), ..Reply::last(Ok(())) },
    )?;
    let own = [runtime.dir.as_fd(), runtime.listener.as_fd()];
    let descriptors: Vec<_> = own.into_iter().chain(group).collect();
    let mut space = [MaybeUninit::uninit(); SPACE];
    let mut attached = SendAncillaryBuffer::new(&mut space);
    attached.push(SendAncillaryMessage::ScmRights(&descriptors));
    retry_on_intr(|| sendmsg(stream, &[IoSlice::new(&[0])], &mut attached, SendFlags::NOSIGNAL))?;
    stream.write_all(&bytes)?;
    let confirmation: Request = protocol::receive(stream, 2 * PROMPTLY)?;
    ensure!(confirmation == Request::TakenOver, "the new process did not confirm");
    Ok(protocol::send(stream, &Reply::default())?)
}

/// The new process's side.
pub(super) fn take(setup: Setup, mut stream: &UnixStream) -> Result<(Session, Runtime)> {
    ensure!(protocol::is_root(stream), "whoever listens in the runtime directory is not root");
    protocol::send(stream, &Request::TakeOver { snapshot: Snapshot::VERSION })?;
    let reply = await_reply(stream)?;
    let Some(length) = reply.snapshot_bytes.filter(|&length| length <= LARGEST_FILE) else {
        bail!(reply.error.unwrap_or("the recorder sent no snapshot".into()));
    };
    stream.set_read_timeout(Some(PROMPTLY))?;
    let mut space = [MaybeUninit::uninit(); SPACE];
    let mut attached = RecvAncillaryBuffer::new(&mut space);
    retry_on_intr(|| {
        recvmsg(stream, &mut [IoSliceMut::new(&mut [0])], &mut attached, RecvFlags::CMSG_CLOEXEC)
    })?;
    let descriptors = attached.drain().flat_map(|message| match message {
        RecvAncillaryMessage::ScmRights(descriptors) => descriptors.collect(),
        _ => Vec::new(),
    });
    let mut descriptors = descriptors.collect::<Vec<OwnedFd>>().into_iter();
    let (dir, listener) =
        descriptors.next().zip(descriptors.next()).context("the recorder sent no descriptors")?;
    let mut bytes = vec![0; length as usize];
    stream.read_exact(&mut bytes)?;
    let mut session = Session::adopt(setup, unseal(&bytes)?, descriptors.next())?;
    protocol::send(stream, &Request::TakenOver)?;
    // Without this answer the old process has given up waiting and is still in charge.
    await_reply(stream)?;
    session.carry_on()?;
    Ok((session, Runtime { dir: dir.into(), listener: listener.into() }))
}
