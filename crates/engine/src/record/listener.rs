//! The listener thread. It reads fanotify's events, and enters each opened file into the table.

use super::RecorderState;
use super::drops::DropWatch;
use super::file::RecordedFile;
use super::opens::Open;
use super::resolve::resolve;
use linux::files::lookup::Resolver;
use linux::files::status::{FileKey, Status};
use linux::logging::OrLog;
use linux::mounts::volume::Volumes;
use linux::process::Process;
use linux::sync::lock;
use linux::sys::handle::ShortHandle;
use linux::sys::process::set_thread_niceness;
use model::plan::opener::Opener;
use model::plan::path::FilePath;
use model::units::{Bytes, Pages};
use rustix::event::{PollFd, PollFlags, poll};
use std::collections::HashMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const BATCH_DELAY: Duration = Duration::from_millis(8);
/// The listener has a high priority. An unread event holds its mount and makes `umount` fail, so a
/// busy CPU must not delay us.
const NICENESS: i32 = -15;

/// Handles one burst of events. Drop it afterwards, because it holds mounts open and caches each
/// process's user, which can change.
pub(super) struct OpenHandler<'a> {
    state: &'a RecorderState,
    resolver: Resolver<'a>,
    /// The opener for each pid, or None if the process had already ended.
    openers: HashMap<i32, Option<Opener>>,
}

pub(super) fn run(state: &RecorderState, stop: &OwnedFd) {
    set_thread_niceness(NICENESS);
    loop {
        let mut drops = lock(&state.drops);
        let sources = [stop.as_fd(), state.opens.as_fd()].into_iter();
        let sources = sources.chain(drops.iter().flat_map(DropWatch::sources));
        let mut sources: Vec<_> =
            sources.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
        poll(&mut sources, None).or_log("poll");
        let is_stopping = !sources[0].revents().is_empty();
        note_drops(state, &mut drops);
        if is_stopping {
            return;
        }
        drain(state);
        // Waking up for each open would cost more than the open itself, so we let events collect.
        // That is safe only while the root is the sole watched mount, because no boot unmounts its
        // root. On NFS, a file cannot be removed while an event holds it.
        if state.volumes().iter().all(|volume| volume.point.is_root() && !volume.is_remote) {
            std::thread::sleep(BATCH_DELAY);
        }
    }
}

fn note_drops(state: &RecorderState, watch: &mut Option<DropWatch>) {
    let drops = watch.as_mut().map(|watch| watch.read(&state.clock)).unwrap_or_default();
    if drops.is_empty() {
        return;
    }
    let (volumes, dropped) = (state.volumes(), &mut lock(&state.table).dropped);
    for (key, pages, time) in drops {
        if volumes.iter().any(|volume| volume.number == key.0) {
            dropped.add(key, pages, time);
        }
    }
    if dropped.is_full() {
        close_in_background(watch.take());
    }
}

/// Closing a tracepoint waits for an RCU grace period, which nobody else should wait for.
pub(super) fn close_in_background(watch: Option<DropWatch>) {
    std::thread::Builder::new().spawn(move || drop(watch)).or_log("start a thread");
}

pub(super) fn drain(state: &RecorderState) {
    let _only_one = lock(&state.draining);
    let mut handler = OpenHandler::new(state);
    state.opens.read(|open| handler.handle(&open));
}

impl<'a> OpenHandler<'a> {
    pub(super) fn new(state: &'a RecorderState) -> Self {
        Self { state, resolver: Resolver::new(&state.host), openers: HashMap::new() }
    }

    pub(super) fn handle(&mut self, open: &Open) {
        let RecorderState { opens, table, limits, .. } = self.state;
        let Ok(status) = Status::of(open.file) else { return };
        let (opener, key) = (self.opener(open.pid, &status), status.key());
        // We keep listening for a system file that only a user has opened. Otherwise a user could
        // keep it from counting as the system's, by opening it first.
        let is_settled = opener == Opener::System || lock(limits).opener.is_some();
        if open.is_write || is_settled || Opener::of_id(status.owner) == Opener::User {
            opens.ignore(open);
        }
        let is_new = lock(table).is_new(&key);
        if is_new && lock(limits).is_used_up(opener) {
            self.refuse(opener);
            return;
        }
        if !is_new {
            lock(table).opened_again(&key, opener);
        } else if open.is_write && self.state.is_made_meanwhile(&status) {
            lock(limits).take_file(opener, Bytes::ZERO, Pages::ZERO);
            lock(table).pass_over(key);
        } else if !open.is_open {
            // This is a write through a descriptor from before the recording. The file counts only
            // if it is opened again.
            lock(limits).take_file(opener, Bytes::ZERO, Pages::ZERO);
        } else if status.links > 0 {
            self.add(open, &status, opener);
        }
        if open.is_write {
            lock(table).note_write(key);
        }
    }

    /// Adds the image file that a volume is mounted from. No event reports it, because the loop
    /// device may have opened it before the recording began.
    fn add_image(&mut self, volumes: &Volumes, (path, key): &(FilePath, FileKey), pid: i32) {
        if lock(&self.state.table).is_new(key)
            && let Some(volume) = volumes.holding(path)
            && let Ok((_, status)) = self.resolver.open(volume, path)
            && status.key() == *key
        {
            let encrypted = status.encrypted || volume.is_encrypted();
            let (opener, now) = (self.opener(pid, &status), self.state.clock.now());
            self.insert(RecordedFile::new(path.clone(), &status, encrypted, opener, now));
        }
    }

    fn add(&mut self, open: &Open, status: &Status, opener: Opener) {
        let RecorderState { host, settings, clock, opens, .. } = self.state;
        let volumes = self.state.volumes();
        let found = resolve(host, &volumes, &mut self.resolver, open.file, status);
        let Some((path, volume)) = found else { return };
        if settings.excludes(&path) {
            // A file with several links is not muted, because another of its names may not be
            // excluded.
            if status.links == 1 {
                opens.ignore(open);
            }
            return;
        }
        if volume.is_remote {
            *lock(&clock.latest_remote_open) = Some(path.clone());
        }
        let encrypted = status.encrypted || volume.is_encrypted();
        let mut file = RecordedFile::new(path, status, encrypted, opener, clock.now());
        (file.handle, file.is_new) =
            (ShortHandle::of(open.file), self.state.is_made_meanwhile(status));
        // The name has gone since the open, and yet the file has a link.
        file.is_linked |= file.path.as_bytes().ends_with(b" (deleted)");
        self.insert(file);
        if let Some(image) = volume.image.as_ref().filter(|(path, _)| !settings.excludes(path)) {
            self.add_image(&volumes, image, open.pid);
        }
    }

    fn insert(&self, file: RecordedFile) {
        let RecorderState { clock, table, limits, .. } = self.state;
        let name_size = Bytes(file.path.as_bytes().len() as u64);
        if lock(limits).take_file(file.opener, name_size, file.size()) {
            let work_time = clock.work_time();
            lock(table).add(file, work_time);
        } else {
            self.refuse(file.opener);
        }
    }

    fn refuse(&self, opener: Opener) {
        if opener != Opener::System && lock(&self.state.limits).opener.is_none() {
            log::warn!("users opened too many files, so not all of theirs are recorded");
            return;
        }
        if lock(&self.state.limits).is_used_up(opener) {
            self.state.opens.stop_watching();
        }
        log::warn!("too many files were opened, so later ones are not recorded");
    }

    fn opener(&mut self, pid: i32, status: &Status) -> Opener {
        let RecorderState { host, limits, has_users, .. } = self.state;
        if let Some(opener) = lock(limits).opener {
            return opener;
        }
        let of_process = || Process { host, pid }.user().map(Opener::of_id);
        let known = match Opener::of_id(status.owner) {
            Opener::User => Some(Opener::User),
            _ => *self.openers.entry(pid).or_insert_with(of_process),
        };
        let had_users = has_users.fetch_or(known == Some(Opener::User), Relaxed);
        known.unwrap_or(if had_users { Opener::Unknown } else { Opener::System })
    }
}
