//! Follows a path and its links one name at a time, and never into a mount that could keep us
//! waiting: a server's, a user's FUSE program's, or an automount.

use super::lookup::{LOOKUP_FLAGS, list};
use super::status::Status;
use crate::Host;
use crate::fs;
use crate::mounts::mountinfo::{self, Mount};
use model::plan::path::FilePath;
use rustix::fs::{FileType, Mode, openat, readlinkat};
use std::collections::HashSet;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

/// The kernel's own limit for one path.
const MAX_LINKS: usize = 40;
/// A boot may be waiting, so a larger directory is not listed to its end.
const MAX_NAMES_READ: usize = 1000;

pub struct Walker<'a> {
    host: &'a Host,
    top: BorrowedFd<'a>,
    /// The ids of the mounts that are not entered.
    unsafe_mounts: HashSet<u64>,
}

/// Where a path leads.
pub struct Destination {
    /// The path with its links resolved. If the walk had to stop, the rest of the path is as it was
    /// written.
    pub path: FilePath,
    /// None if it does not exist, or cannot be reached just now.
    pub status: Option<Status>,
    fd: Option<OwnedFd>,
}

impl<'a> Walker<'a> {
    /// Makes a walker for paths under the host's root.
    pub fn new(host: &'a Host) -> Self {
        let mounts = mountinfo::parse(&host.kernel.own.bytes("mountinfo").unwrap_or_default());
        Self::starting_at(host.root.as_fd(), host, &mounts)
    }

    pub(crate) fn starting_at(top: BorrowedFd<'a>, host: &'a Host, mounts: &[Mount]) -> Self {
        let is_safe = |kind: &str| fs::is_safe_to_cross(kind) && kind != "autofs";
        let unsafe_mounts = mounts.iter().filter(|mount| !is_safe(&mount.kind)).map(|m| m.id);
        let mut unsafe_mounts: HashSet<_> = unsafe_mounts.collect();
        // The mount that we start on is allowed whatever its type, because the caller chose it.
        if let Ok(top) = Status::of(top) {
            unsafe_mounts.remove(&top.mount_id);
        }
        Self { host, top, unsafe_mounts }
    }

    /// Returns None if the links form a loop, or if a user's link leads to something that the user
    /// does not own. Otherwise a user could make a setting for their own files apply to the
    /// system's.
    pub fn follow(&self, path: &FilePath) -> Option<Destination> {
        let (mut path, mut users) = (path.clone(), Vec::new());
        for _ in 0..MAX_LINKS {
            match self.up_to_first_link(&path)? {
                WalkStep::Link { leads_to, owner } => {
                    users.extend((owner != 0).then_some(owner));
                    path = leads_to;
                }
                WalkStep::End(found) => {
                    let (fd, status) = found.unzip();
                    let is_theirs = |&user: &u32| status.is_some_and(|end| end.owner == user);
                    return users.iter().all(is_theirs).then_some(Destination { path, status, fd });
                }
            }
        }
        None
    }

    /// Follows `dir`, and also each link inside it that leads to a directory. Returns each path
    /// with its destination.
    pub fn follow_with_links_inside(&self, dir: &FilePath) -> Vec<(FilePath, Destination)> {
        let Some(end) = self.follow(dir) else { return Vec::new() };
        let is_dir = |end: &Destination| end.status.is_none_or(|status| status.kind.is_dir());
        let fd = end.fd.as_ref().filter(|_| is_dir(&end));
        let opened = fd.and_then(|fd| self.host.kernel.reopen(fd.as_fd()).ok());
        let names = opened.iter().flat_map(list).take(MAX_NAMES_READ);
        let may_be_link = |kind| matches!(kind, FileType::Symlink | FileType::Unknown);
        let links = names.filter(|(_, kind)| may_be_link(*kind)).filter_map(|(name, _)| {
            let link = dir.join(&name)?;
            let end = self.follow(&link).filter(is_dir)?;
            Some((link, Destination { fd: None, ..end }))
        });
        let mut all: Vec<_> = links.collect();
        all.push((dir.clone(), end));
        all
    }

    fn up_to_first_link(&self, path: &FilePath) -> Option<WalkStep> {
        let mut reached = (self.top.try_clone_to_owned().ok()?, Status::of(self.top).ok()?);
        let mut dir = FilePath::root();
        for name in path.as_path().iter().skip(1) {
            let Ok(fd) = openat(&reached.0, name, LOOKUP_FLAGS, Mode::empty()) else {
                return Some(WalkStep::End(None));
            };
            let status = Status::of(&fd).ok();
            let Some(status) = status.filter(|at| !self.unsafe_mounts.contains(&at.mount_id))
            else {
                return Some(WalkStep::End(None));
            };
            let here = dir.join(name.as_encoded_bytes())?;
            if status.kind == FileType::Symlink {
                let text = readlinkat(&fd, c"", Vec::new()).ok()?.into_bytes();
                let from = if text.starts_with(b"/") { FilePath::root() } else { dir };
                let leads_to = from.join(&text)?.join(path.below(here.as_bytes())?)?;
                return Some(WalkStep::Link { leads_to, owner: status.owner });
            }
            (reached, dir) = ((fd, status), here);
        }
        Some(WalkStep::End(Some(reached)))
    }
}

enum WalkStep {
    /// `leads_to` is the whole path, with this link replaced.
    Link {
        leads_to: FilePath,
        owner: u32,
    },
    End(Option<(OwnedFd, Status)>),
}
