//! Makes a loop device, and finds which file one reads.

use super::checked;
use rustix::fs::{OFlags, fcntl_getfl, major, minor};
use rustix::ioctl::{Getter, Opcode, Setter, ioctl};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

const LOOP_CTL_GET_FREE: Opcode = 0x4c82;
const LOOP_CONFIGURE: Opcode = 0x4c0a;
/// The device is given up when the last program closes it.
const AUTOCLEAR: u32 = 4;
const MAX_TRIES: usize = 1000;
const RETRY: Duration = Duration::from_millis(20);
const LOOP_GET_STATUS64: Opcode = 0x4c05;

/// `struct loop_info64`, which begins with the file's device and inode.
type LoopInfo = [u64; 29];

/// The file's device, as major and minor, and its inode.
pub fn backing_file(device: &File) -> io::Result<((u32, u32), u64)> {
    // SAFETY: `LoopInfo` has the size of what the kernel writes, and any bits are valid in it.
    let [number, inode, ..] =
        unsafe { ioctl(device, Getter::<LOOP_GET_STATUS64, LoopInfo>::new()) }?;
    Ok(((major(number), minor(number)), inode))
}

/// `struct loop_config`.
#[repr(C)]
#[derive(Default)]
struct LoopConfig {
    fd: i32,
    block_size: u32,
    identity: [u64; 3],
    offset: u64,
    size_limit: u64,
    encryption: [u32; 3],
    flags: u32,
    unused: [u64; 30],
}

/// A part of a file as a block device. It goes away with its last user, even if we are killed.
pub struct LoopDevice {
    path: PathBuf,
    device: File,
    is_read_only: bool,
}

impl LoopDevice {
    /// The device is read-only if `file` is.
    pub fn attach(file: &File, bytes: &Range<u64>) -> io::Result<Self> {
        let is_read_only = !fcntl_getfl(file)?.contains(OFlags::RDWR);
        let control = File::open("/dev/loop-control")?;
        // Another process may take the free device before we do.
        while_busy(|| {
            // SAFETY: the request takes no argument.
            let number = unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) };
            let path = PathBuf::from(format!("/dev/loop{}", checked(number)?));
            let device = File::options().read(true).write(true).open(&path)?;
            let (fd, offset, size_limit) = (file.as_raw_fd(), bytes.start, bytes.end - bytes.start);
            let config =
                LoopConfig { fd, offset, size_limit, flags: AUTOCLEAR, ..LoopConfig::default() };
            // SAFETY: `LoopConfig` has the layout of what the kernel reads.
            unsafe { ioctl(&device, Setter::<LOOP_CONFIGURE, _>::new(config)) }?;
            Ok(Self { path, device, is_read_only })
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn file(&self) -> &File {
        &self.device
    }

    pub fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    /// Returns when no file system is mounted from it any more, and the file has all of its writes.
    pub fn detach(self) -> io::Result<()> {
        let exclusive = || File::options().read(true).custom_flags(libc::O_EXCL).open(&self.path);
        while_busy(exclusive)?.sync_all()
    }
}

fn while_busy<T>(attempt: impl Fn() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..MAX_TRIES {
        match attempt() {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => std::thread::sleep(RETRY),
            result => return result,
        }
    }
    Err(ErrorKind::ResourceBusy.into())
}
