//! Enters each opened file into the journal, under its path and its opener.

use super::Recording;
use super::opens::Open;
use super::resolve::resolve;
use super::seen::SeenFile;
use crate::host::lookup::{Resolver, Status};
use crate::host::process::Process;
use crate::plan::opener::Opener;
use crate::plan::trace::FileKind;
use crate::sync::lock;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::FileType;
use std::collections::HashMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const GATHERING: Duration = Duration::from_millis(8);
/// Even an unread event makes `umount` fail, so a busy processor must not keep us from it.
const NICENESS: i32 = -15;

/// One burst of events. It holds mounts, and a process may change its user, so keep it no longer.
pub(super) struct Intake<'a> {
    recording: &'a Recording,
    resolver: Resolver<'a>,
    openers: HashMap<i32, Option<Opener>>,
}

pub(super) fn listen(recording: &Recording, stop: &OwnedFd) {
    rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS).ok();
    loop {
        let mut sources = [stop.as_fd(), recording.opens.as_fd()]
            .map(|source| PollFd::from_borrowed_fd(source, PollFlags::IN));
        poll(&mut sources, None).ok();
        if !sources[0].revents().is_empty() {
            return;
        }
        drain(recording);
        // Waking for each open costs more than the open, and the root is never unmounted in a boot.
        if lock(&recording.volumes).iter().all(|volume| volume.point.is_root()) {
            std::thread::sleep(GATHERING);
        }
    }
}

pub(super) fn drain(recording: &Recording) {
    let _only_one = lock(&recording.draining);
    let mut intake = Intake::new(recording);
    recording.opens.read(|open| intake.take(&open));
}

impl<'a> Intake<'a> {
    pub(super) fn new(recording: &'a Recording) -> Self {
        Self { recording, resolver: Resolver::new(&recording.host), openers: HashMap::new() }
    }

    pub(super) fn take(&mut self, open: &Open) {
        let Recording { opens, journal, allowance, .. } = self.recording;
        let Ok(status) = Status::of(open.file) else { return };
        let (opener, key) = (self.opener(open.pid, &status), status.key());
        // Otherwise a user could hide a file from us, by opening it before the system does.
        if open.is_write || opener == Opener::System || Opener::of_id(status.owner) == Opener::User
        {
            opens.ignore(open);
        }
        let is_new = lock(journal).is_new(&key);
        if is_new && lock(allowance).is_used_up(opener) {
            self.refuse(opener);
        } else if open.is_write {
            if is_new {
                lock(allowance).take_file(opener, 0, 0);
            }
            lock(journal).written.insert(key);
        } else if !is_new {
            lock(journal).opened_again(&key, opener);
        } else if status.links > 0 {
            self.add(open, &status, opener);
        }
    }

    fn add(&mut self, open: &Open, status: &Status, opener: Opener) {
        let Recording { host, settings, clock, journal, allowance, .. } = self.recording;
        let volumes = lock(&self.recording.volumes).clone();
        let found = resolve(host, &volumes, &mut self.resolver, open.file, status);
        let Some((path, volume)) = found else { return };
        if settings.excludes(&path) {
            // Under another of its names it may be wanted.
            if status.links == 1 {
                self.recording.opens.ignore(open);
            }
            return;
        }
        let kind =
            if status.kind == FileType::Directory { FileKind::Directory } else { FileKind::Read };
        let encrypted = status.encrypted || volume.device.as_ref().is_some_and(|at| at.encrypted);
        let seen = SeenFile::new(path, kind, status, encrypted, opener, clock.now_ms());
        if lock(allowance).take_file(opener, seen.path.as_bytes().len(), seen.size_pages()) {
            let work_ms = clock.work_ms();
            lock(journal).add(seen, work_ms);
        } else {
            self.refuse(opener);
        }
    }

    fn refuse(&self, opener: Opener) {
        if opener != Opener::System {
            return log::warn!("users opened too many files, so not all of theirs are recorded");
        }
        if lock(&self.recording.allowance).is_used_up(opener) {
            self.recording.opens.stop_watching();
        }
        log::warn!("too many files were opened, so later ones are not recorded");
    }

    fn opener(&mut self, pid: i32, status: &Status) -> Opener {
        let Recording { host, allowance, has_users, .. } = self.recording;
        if !lock(allowance).tells_users_apart {
            return Opener::System;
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
