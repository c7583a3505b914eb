//! Mounts whose files come from a server or from a FUSE program.
//!
//! The root and /usr are served as a matter of course, since nothing runs without their server
//! anyway. Any other is served only if the user has named it. The system may well go on without that
//! server, so we must never be what waits for it: a thread keeps asking it, and ends the process if
//! it falls silent.

use super::mountinfo::Mount;
use super::volume::Volume;
use crate::files::lookup::{Resolver, list};
use crate::files::walk::Walker;
use crate::kernel::fanotify::Group;
use crate::logging::{self, OrLog};
use crate::sync::lock;
use crate::sys::mapping::Mapping;
use crate::sys::process::exit_at_once;
use crate::{Host, fs};
use model::history::Obstacle;
use model::plan::FileKind;
use model::plan::path::FilePath;
use model::units::{Bytes, PageRange, Pages};
use rustix::fs::{Advice, fadvise, fstatfs};
use std::collections::{HashMap, VecDeque};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::thread;
use std::time::Duration;

const PING_PERIOD: Duration = Duration::from_millis(250);
/// A server is given up after this many periods without an answer. They are counted one by one, so
/// that a pause of our own process counts only once.
const MAX_SILENT_PERIODS: u32 = 8;
/// The search for a file to test the cache with ends after this many names.
const MAX_NAMES_TRIED: usize = 64;
/// FUSE programs that are known to decrypt. Their names stay out even if root has mounted them.
const DECRYPTING: [&str; 4] = ["fuse.cryfs", "fuse.encfs", "fuse.gocryptfs", "fuse.securefs"];

#[derive(Default)]
pub struct RemoteMounts {
    /// The paths that the user has named, and the host for the threads that watch their servers.
    named: OnceLock<(Vec<FilePath>, Weak<Host>)>,
    /// What `keeps_pages` has found, by mount id.
    caching: Mutex<HashMap<u64, bool>>,
    recorder: Mutex<Weak<Group>>,
}

impl Host {
    /// From now on the remote mounts at, above and under these paths are served too. Listing the
    /// mounts may then start threads.
    pub fn name_remote_mounts(self: &Arc<Self>, paths: &[FilePath]) {
        self.remote.named.get_or_init(|| {
            let follow = |path| Some(Walker::new(self).follow(path)?.path);
            (paths.iter().filter_map(follow).collect(), Arc::downgrade(self))
        });
    }
}

impl RemoteMounts {
    pub fn named(&self) -> &[FilePath] {
        self.named.get().map_or(&[], |(paths, _)| paths)
    }

    /// Whether `mount`, which is at `point` under the root, is a remote one that is to be served.
    pub(super) fn wants(&self, mount: &Mount, point: &FilePath) -> bool {
        let is_named = |path: &FilePath| path.starts_with(point) || point.starts_with(path);
        (is_system(point) && fs::is_bootable_remote(&mount.kind))
            || (matches!(fs::obstacle(&mount.kind), Obstacle::Remote | Obstacle::Fuse)
                && !mount.is_users
                && !DECRYPTING.contains(&&*mount.kind)
                && self.named().iter().any(is_named))
    }

    /// Reading one of our own opens from this group would open the file again, for a round trip.
    pub fn spare_recorder(&self, group: &Arc<Group>) {
        *lock(&self.recorder) = Arc::downgrade(group);
    }

    /// `top` is that of a clone of a mount, which only we use.
    pub(crate) fn hide_from_recorder(&self, top: BorrowedFd) {
        if let Some(group) = lock(&self.recorder).upgrade() {
            group.ignore_mount(top).or_log("mute our own mount");
        }
    }
}

fn is_system(point: &FilePath) -> bool {
    point.is_root() || point.as_bytes() == b"/usr"
}

/// Makes a newly found remote volume ready for use, or says why it cannot be served.
pub(super) fn admit(host: &Host, volume: &Arc<Volume>) -> Result<(), Obstacle> {
    let known = lock(&host.remote.caching).get(&volume.mount_id).copied();
    if let Some((_, host)) = host.remote.named.get().filter(|_| !is_system(&volume.point))
        && known != Some(false)
    {
        watch_server(host.clone(), volume).ok_or(Obstacle::Unreachable)?;
    }
    // NFS always has a cache. An overlay is tested too, since it caches as its layers do.
    let test = || volume.kind.starts_with("nfs") || keeps_pages(host, volume) != Some(false);
    let is_caching = known.unwrap_or_else(test);
    lock(&host.remote.caching).insert(volume.mount_id, is_caching);
    if is_caching { Ok(()) } else { Err(Obstacle::NoCache) }
}

/// Whether a page that has been read is still cached when its file is opened again. A mount's options
/// cannot tell, because FUSE and virtiofs leave that to the server. None if no file could be tried.
fn keeps_pages(host: &Host, volume: &Arc<Volume>) -> Option<bool> {
    let mut resolver = Resolver::detached(host);
    let (mut paths, mut tried) = (VecDeque::from([volume.point.clone()]), 0);
    while let Some(path) = paths.pop_front().filter(|_| tried < MAX_NAMES_TRIED) {
        tried += 1;
        if let Ok((file, status)) = resolver.open(volume, &path)
            && status.stamp.size > Bytes::ZERO
            && fadvise(&file, 0, None, Advice::Random).is_ok()
            && file.read_exact_at(&mut [0], 0).is_ok()
        {
            drop(file);
            let (file, _) = resolver.open(volume, &path).ok()?;
            let first = Mapping::new(file.as_fd(), PageRange::up_to(Pages::ONE));
            return Some(first.and_then(|it| it.resident()).is_ok_and(|pages| !pages.is_empty()));
        }
        let dir = resolver.find(volume, &path, FileKind::Directory);
        let Ok(dir) = dir.and_then(|dir| dir.open(&host.kernel)) else { continue };
        for (name, kind) in list(&dir).take(MAX_NAMES_TRIED).filter(|(_, kind)| !kind.is_symlink())
        {
            let path = path.join(&name)?;
            if kind.is_dir() { paths.push_back(path) } else { paths.push_front(path) }
        }
    }
    None
}

/// Starts two threads that last as long as the volume: one asks the server, and one times it.
fn watch_server(host: Weak<Host>, volume: &Arc<Volume>) -> Option<()> {
    let (answered, answers) = mpsc::channel();
    let (point, volume) = (volume.point.clone(), Arc::downgrade(volume));
    let host = host.upgrade()?;
    let timers_host = host.clone();
    let ask = move || {
        let mount = Resolver::detached(&host).enter(&volume.upgrade()?).ok()?;
        let top = mount.top().try_clone_to_owned().ok()?;
        drop(mount);
        while volume.strong_count() > 0 {
            // An error is an answer too. Only silence can keep anyone waiting.
            fstatfs(&top).or_log("ask a server");
            answered.send(()).ok()?;
            thread::sleep(PING_PERIOD);
        }
        Some(())
    };
    let time = move || {
        let mut silent = 0;
        while silent < MAX_SILENT_PERIODS {
            silent = match answers.recv_timeout(PING_PERIOD) {
                Ok(()) => 0,
                Err(RecvTimeoutError::Timeout) => silent + 1,
                Err(RecvTimeoutError::Disconnected) => return,
            };
        }
        logging::emit(&format!("the server of {point} does not answer, so prefetch ends here"));
        exit_at_once(&timers_host.kernel);
    };
    thread::Builder::new().name("server timer".into()).spawn(time).or_log("start a thread")?;
    thread::Builder::new().name("server ping".into()).spawn(ask).or_log("start a thread").map(drop)
}
