//! The runtime folder, which identifies an instance.

use crate::host::Host;
use anyhow::{Context, Result, bail};
use rustix::fs::{Mode, OFlags};
use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

const SOCKET: &str = "control";
const PID: &str = "pid";
/// Left behind for the rest of the boot, and so also for a soft reboot.
const STARTED: &str = "started";
const LONGEST_SOCKET_PATH: usize = 100;

/// Held for as long as an instance lives, and passed on when it hands over.
pub struct Runtime {
    /// Locked.
    pub folder: File,
    pub listener: UnixListener,
}

impl Runtime {
    pub fn claim(dir: &Path) -> Result<Self> {
        let context = || format!("cannot use the runtime folder {}", dir.display());
        DirBuilder::new().recursive(true).mode(0o700).create(dir).with_context(context)?;
        let folder = File::open(dir).with_context(context)?;
        if let Err(TryLockError::WouldBlock) = folder.try_lock() {
            bail!("another instance is already recording, with its socket in {}", dir.display());
        }
        fs::remove_file(dir.join(SOCKET)).ok();
        let listener = UnixListener::bind(socket_path(dir, &folder)).with_context(context)?;
        fs::set_permissions(dir.join(SOCKET), Permissions::from_mode(0o600))
            .with_context(context)?;
        Ok(Self { folder, listener })
    }

    /// An empty file that only root can read.
    pub fn create(&self, name: &str) -> io::Result<File> {
        let flags =
            OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(&self.folder, name, flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    /// Removes the socket, so that clients know at once that nobody is there.
    pub fn release(self) {
        for name in [SOCKET, PID] {
            rustix::fs::unlinkat(&self.folder, name, rustix::fs::AtFlags::empty()).ok();
        }
    }
}

pub fn write_pid(dir: &Path) {
    fs::write(dir.join(PID), format!("{}\n", std::process::id())).ok();
}

pub fn mark_started(dir: &Path) {
    fs::write(dir.join(STARTED), "").ok();
}

pub fn has_started(dir: &Path) -> bool {
    dir.join(STARTED).exists()
}

pub fn has_socket(dir: &Path) -> bool {
    dir.join(SOCKET).exists()
}

/// Whether a boot is being recorded, found out without disturbing the recorder.
pub fn is_recording(host: &Host, dir: &Path) -> bool {
    let pid = || fs::read_to_string(dir.join(PID)).ok()?.trim().parse::<u32>().ok();
    pid().is_some_and(|pid| host.kernel.proc.text(&format!("{pid}/comm")).is_some())
}

/// None if no instance is listening.
pub fn connect(dir: &Path) -> io::Result<Option<UnixStream>> {
    match File::open(dir).and_then(|folder| UnixStream::connect(socket_path(dir, &folder))) {
        Err(e)
            if matches!(e.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) =>
        {
            Ok(None)
        }
        connected => connected.map(Some),
    }
}

/// A socket's address is short, so a long one goes through the folder's descriptor.
fn socket_path(dir: &Path, folder: &File) -> PathBuf {
    let path = dir.join(SOCKET);
    if path.as_os_str().len() <= LONGEST_SOCKET_PATH {
        return path;
    }
    format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).into()
}
