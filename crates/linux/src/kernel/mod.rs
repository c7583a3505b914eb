//! Access to `/proc`, `/sys` and `/dev`. We hold them open, because the initramfs moves them when
//! it switches to the real root.

pub mod cgroup;
pub mod fanotify;
pub mod memory;

use crate::files::lookup::list;
use crate::logging::OrLog;
use anyhow::{Context, Result};
use model::plan::path::FilePath;
use rustix::fs::{Mode, OFlags, openat, readlinkat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

/// A directory in one of the kernel's own file systems. A missing one behaves as if it were empty.
pub struct KernelDir(Option<OwnedFd>);

pub struct Kernel {
    pub proc: KernelDir,
    /// `/proc/self`.
    pub own: KernelDir,
    pub sys: KernelDir,
    pub dev: KernelDir,
    descriptors: OwnedFd,
}

impl Kernel {
    pub fn open() -> Result<Self> {
        let open = |path| rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        let dir = |path| KernelDir(open(path).ok());
        Ok(Self {
            descriptors: open("/proc/self/fd").context("/proc is not mounted")?,
            proc: dir("/proc"),
            own: dir("/proc/self"),
            sys: dir("/sys"),
            dev: dir("/dev"),
        })
    }

    /// The path of an open file, as this process sees it now.
    pub fn path_of(&self, file: BorrowedFd) -> Option<FilePath> {
        let buffer = Vec::with_capacity(256);
        let link = readlinkat(&self.descriptors, file.as_raw_fd().to_string(), buffer).ok()?;
        FilePath::new(link.as_bytes())
    }

    /// Opens an `O_PATH` descriptor for reading, without a change of atime or a wait for a lease.
    pub fn reopen(&self, file: BorrowedFd) -> io::Result<File> {
        self.reopen_as(file, OFlags::RDONLY)
    }

    pub fn reopen_as(&self, file: BorrowedFd, access: OFlags) -> io::Result<File> {
        let flags = access | OFlags::NOATIME | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Ok(openat(&self.descriptors, file.as_raw_fd().to_string(), flags, Mode::empty())?.into())
    }

    /// The numbers of the CPUs that are online.
    pub fn cpus(&self) -> Vec<usize> {
        let names = self.sys.names("devices/system/cpu");
        let all = names.iter().filter_map(|name| name.strip_prefix("cpu")?.parse().ok());
        all.filter(|cpu| self.sys.number(&format!("devices/system/cpu/cpu{cpu}/online")) != Some(0))
            .collect()
    }

    /// Asks the kernel to kill this process first if memory runs out, since the machine can do
    /// without it.
    pub fn volunteer_for_oom_kill(&self) {
        let file = self.own.open("oom_score_adj", OFlags::WRONLY);
        file.and_then(|mut file| file.write(b"1000")).or_log("set oom_score_adj");
    }
}

impl From<OwnedFd> for KernelDir {
    fn from(dir: OwnedFd) -> Self {
        Self(Some(dir))
    }
}

impl KernelDir {
    /// Mounts a file system of this type without a mount point. That works whether or not the
    /// system has mounted one itself.
    pub fn mount(kind: &str) -> io::Result<Self> {
        mount_detached(kind).map(Self::from)
    }

    pub fn open(&self, path: &str, flags: OFlags) -> io::Result<File> {
        let dir = self.0.as_ref().ok_or(io::ErrorKind::NotFound)?;
        Ok(openat(dir.as_fd(), path, flags | OFlags::CLOEXEC, Mode::empty())?.into())
    }

    pub fn bytes(&self, path: &str) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(4096);
        self.open(path, OFlags::RDONLY)?.read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    pub fn text(&self, path: &str) -> Option<String> {
        Some(String::from_utf8_lossy(&self.bytes(path).ok()?).trim().to_owned())
    }

    pub fn number(&self, path: &str) -> Option<u64> {
        self.text(path)?.parse().ok()
    }

    pub fn names(&self, path: &str) -> Vec<String> {
        self.open(path, OFlags::RDONLY).map(names_in).unwrap_or_default()
    }
}

/// The level of the kernel's lockdown, such as `integrity`. None if it is not locked down.
pub fn lockdown() -> Option<String> {
    let levels = KernelDir::mount("securityfs").ok()?.text("lockdown")?;
    let (level, _) = levels.split_once('[')?.1.split_once(']')?;
    (level != "none").then(|| level.to_owned())
}

pub fn mount_detached(kind: &str) -> io::Result<OwnedFd> {
    // At this level tracefs is empty, and mounting and unmounting it makes Linux 6.12 oops.
    if kind == "tracefs" && lockdown().is_some_and(|level| level == "confidentiality") {
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, "the kernel is locked down"));
    }
    let context = fsopen(kind, FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&context)?;
    Ok(fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?)
}

/// The names in a directory, sorted, and without those that begin with a dot.
pub(crate) fn names_in(dir: File) -> Vec<String> {
    let names = list(&dir).map(|(name, _)| String::from_utf8_lossy(&name).into_owned());
    let mut names: Vec<_> = names.filter(|name| !name.starts_with('.')).collect();
    names.sort();
    names
}

/// The number after `key` in a table such as `/proc/meminfo`.
pub fn field(table: &str, key: &str) -> Option<u64> {
    let line = table.lines().find(|line| line.split_whitespace().next() == Some(key))?;
    line.split_whitespace().nth(1)?.parse().ok()
}

/// The time stalled so far, from the line `kind` of a file in `/proc/pressure`.
pub fn pressure(table: &str, kind: &str) -> Option<Duration> {
    let (_, total) = table.lines().find(|line| line.starts_with(kind))?.rsplit_once("total=")?;
    total.parse().ok().map(Duration::from_micros)
}

/// The start of a kernel file that is kept open because it is read often.
pub fn reread(file: &File) -> Option<String> {
    let mut bytes = [0; 256];
    let length = rustix::io::pread(file, &mut bytes, 0).ok()?;
    Some(String::from_utf8_lossy(&bytes[..length]).into_owned())
}

pub fn release() -> String {
    rustix::system::uname().release().to_string_lossy().into_owned()
}
