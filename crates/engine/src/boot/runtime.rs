//! The runtime directory, normally /run/bootprefetch. It holds the recorder's lock, its socket and
//! a few small files.

use anyhow::{Context, Result, bail, ensure};
use linux::logging::OrLog;
use rustix::fs::{AtFlags, Mode, OFlags, openat, unlinkat};
use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

const SOCKET: &str = "control";
const PID: &str = "pid";
/// This file stays until the kernel restarts, so that a soft reboot does not begin a second
/// session.
const STARTED: &str = "started";
/// This file exists from when a boot's result is stored until it has been announced.
const NEW_RESULT: &str = "new-result";
const APPS_LOCK: &str = "apps.lock";
const MAX_SOCKET_PATH_LEN: usize = 100;
const MAX_LOCK_TRIES: usize = 20;
const LOCK_RETRY: Duration = Duration::from_millis(5);

/// A recorder's claim on the directory. It lasts as long as the session, across a hand-over.
pub(super) struct RuntimeDir {
    /// The open directory, on which we hold an exclusive `flock`.
    pub dir: File,
    pub listener: UnixListener,
}

impl RuntimeDir {
    pub fn claim(path: &Path) -> Result<Self> {
        let dir = create_dir(path)?;
        lock_for_recording(path, &dir)?;
        let listener =
            listen(path, &dir).with_context(|| format!("cannot listen in {}", path.display()))?;
        create_file(&dir, STARTED).or_log("note that a recording has started");
        Ok(Self { dir, listener })
    }

    pub fn create(&self, name: &str) -> Result<File> {
        create_file(&self.dir, name)
    }

    pub(crate) fn write_pid(&self) {
        if let Some(mut file) = self.create(PID).or_log("create the pid file") {
            writeln!(file, "{}", std::process::id()).or_log("write the pid file");
        }
    }

    /// Removes the socket, so that clients know at once that nobody is there.
    pub fn release(self) {
        for name in [SOCKET, PID] {
            unlinkat(&self.dir, name, AtFlags::empty()).or_log(format_args!("remove `{name}`"));
        }
        // Closing is not enough: a process that failed to take over may share the descriptor.
        self.dir.unlock().or_log("unlock the runtime directory");
    }
}

/// Returns true if a recorder is alive.
///
/// It tests the recorder's lock. Unlike a pid file, a lock works across namespaces, and goes away
/// when its holder is killed.
pub fn is_recording(path: &Path) -> bool {
    File::open(path).is_ok_and(|dir| matches!(dir.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

pub(crate) fn has_started(path: &Path) -> bool {
    path.join(STARTED).exists()
}

pub(crate) fn note_new_result(path: &Path) {
    create_dir(path).and_then(|dir| create_file(&dir, NEW_RESULT)).or_log("note the result");
}

/// Returns true for only one caller after each result.
pub(super) fn take_new_result(path: &Path) -> bool {
    fs::remove_file(path.join(NEW_RESULT)).is_ok()
}

pub(super) fn connect(path: &Path) -> io::Result<UnixStream> {
    let dir = File::open(path)?;
    UnixStream::connect(socket_path(path, &dir))
}

/// Keeps a second launch service from starting for as long as the returned file is open.
pub fn lock_apps_service(path: &Path) -> Result<File> {
    let lock = create_file(&create_dir(path)?, APPS_LOCK)?;
    ensure!(lock.try_lock().is_ok(), "the service is already running in {}", path.display());
    Ok(lock)
}

/// Takes the lock. It needs several tries, because `is_recording` in another process can hold the
/// lock for a moment.
fn lock_for_recording(path: &Path, dir: &File) -> Result<()> {
    for _ in 0..MAX_LOCK_TRIES {
        match dir.try_lock() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_RETRY),
            result => {
                // A file system that has no locks is no reason to record nothing.
                result.or_log("lock the runtime directory");
                return Ok(());
            }
        }
    }
    bail!("another instance is already recording, with its socket in {}", path.display())
}

#[expect(clippy::unused_result_ok, reason = "if a stale socket stays, `bind` reports it")]
fn listen(path: &Path, dir: &File) -> io::Result<UnixListener> {
    fs::remove_file(path.join(SOCKET)).ok();
    let listener = UnixListener::bind(socket_path(path, dir))?;
    fs::set_permissions(path.join(SOCKET), Permissions::from_mode(0o600))?;
    Ok(listener)
}

/// Creates the directory if it is missing, and opens it.
fn create_dir(path: &Path) -> Result<File> {
    let context = || format!("cannot use the runtime directory {}", path.display());
    DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(context)?;
    File::open(path).with_context(context)
}

/// Creates an empty file that only root can read.
fn create_file(dir: &File, name: &str) -> Result<File> {
    let harmless = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC | harmless;
    let file = openat(dir, name, flags, Mode::RUSR | Mode::WUSR);
    file.map(File::from).with_context(|| format!("cannot create {name} in the runtime directory"))
}

/// A socket's address has a small size limit, so a long path goes through the directory's descriptor.
fn socket_path(path: &Path, dir: &File) -> PathBuf {
    let socket = path.join(SOCKET);
    if socket.as_os_str().len() <= MAX_SOCKET_PATH_LEN {
        return socket;
    }
    format!("/proc/self/fd/{}/{SOCKET}", dir.as_raw_fd()).into()
}
