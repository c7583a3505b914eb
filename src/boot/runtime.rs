//! The runtime directory, which identifies an instance.

use anyhow::{Context, Result, ensure};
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
/// Left behind for the rest of the boot, and so also for a soft reboot.
const STARTED: &str = "started";
const LONGEST_SOCKET_PATH: usize = 100;
/// `is_recording` holds the lock for a moment.
const LOCK_TRIES: usize = 20;
const LOCK_RETRY: Duration = Duration::from_millis(5);

/// Held for as long as an instance lives, and passed on when it hands over.
pub(super) struct Runtime {
    /// Locked.
    pub dir: File,
    pub listener: UnixListener,
}

impl Runtime {
    pub fn claim(path: &Path) -> Result<Self> {
        let dir = open_dir(path)?;
        let is_taken = |_| {
            let is_taken = matches!(dir.try_lock(), Err(TryLockError::WouldBlock));
            is_taken.then(|| std::thread::sleep(LOCK_RETRY)).is_some()
        };
        ensure!(
            !(0..LOCK_TRIES).all(is_taken),
            "another instance is already recording, with its socket in {}",
            path.display()
        );
        let listen = || {
            fs::remove_file(path.join(SOCKET)).ok();
            let listener = UnixListener::bind(socket_path(path, &dir))?;
            fs::set_permissions(path.join(SOCKET), Permissions::from_mode(0o600)).map(|()| listener)
        };
        let listener = listen().with_context(|| format!("cannot listen in {}", path.display()))?;
        create_in(&dir, STARTED).ok();
        Ok(Self { dir, listener })
    }

    pub fn write_pid(&self) {
        create_in(&self.dir, PID).map(|mut file| writeln!(file, "{}", std::process::id())).ok();
    }

    /// Removes the socket, so that clients know at once that nobody is there.
    pub fn release(self) {
        for name in [SOCKET, PID] {
            unlinkat(&self.dir, name, AtFlags::empty()).ok();
        }
        // A process that failed to take over may still have the directory open.
        self.dir.unlock().ok();
    }
}

pub fn open_dir(path: &Path) -> Result<File> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    let dir = made.and_then(|()| File::open(path));
    dir.with_context(|| format!("cannot use the runtime directory {}", path.display()))
}

/// An empty file that only root can read.
pub fn create_in(dir: &File, name: &str) -> Result<File> {
    let harmless = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC | harmless;
    let file = openat(dir, name, flags, Mode::RUSR | Mode::WUSR);
    file.map(File::from).with_context(|| format!("cannot create {name} in the runtime directory"))
}

pub(super) fn has_started(path: &Path) -> bool {
    path.join(STARTED).exists()
}

/// Unlike a pid file, the lock shows in any namespace, and goes when its owner is killed.
pub fn is_recording(path: &Path) -> bool {
    File::open(path).is_ok_and(|at| matches!(at.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// None if no instance is listening.
pub(super) fn connect(path: &Path) -> io::Result<Option<UnixStream>> {
    match File::open(path).and_then(|dir| UnixStream::connect(socket_path(path, &dir))) {
        Err(e)
            if matches!(e.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) =>
        {
            Ok(None)
        }
        connected => connected.map(Some),
    }
}

/// A socket's address is short, so a long one goes through the directory's descriptor.
fn socket_path(path: &Path, dir: &File) -> PathBuf {
    let socket = path.join(SOCKET);
    if socket.as_os_str().len() <= LONGEST_SOCKET_PATH {
        return socket;
    }
    format!("/proc/self/fd/{}/{SOCKET}", dir.as_raw_fd()).into()
}
