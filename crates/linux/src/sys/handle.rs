//! Finds an open file again through another mount of its file system.

use super::checked;
use serde::{Deserialize, Serialize};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

const MAX_HANDLE_BYTES: u32 = 128;

/// The kernel's `struct file_handle`. It names a file for as long as that exists, whatever its path.
#[derive(Debug, Serialize, Deserialize)]
#[repr(C)]
pub struct FileHandle {
    length: u32,
    kind: i32,
    bytes: [u32; MAX_HANDLE_BYTES as usize / 4],
}

/// A handle in so few bytes that one can be kept for every file. Those of ext4, xfs and btrfs fit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ShortHandle {
    length: u8,
    kind: u8,
    words: [u32; 5],
}

impl ShortHandle {
    pub fn of(file: BorrowedFd) -> Option<Self> {
        let handle = FileHandle::of(file).ok()?;
        let (length, kind) = (handle.length.try_into().ok()?, handle.kind.try_into().ok()?);
        let words = *handle.bytes.first_chunk()?;
        (usize::from(length) <= size_of_val(&words)).then_some(Self { length, kind, words })
    }

    pub fn open(self, dir: BorrowedFd) -> io::Result<OwnedFd> {
        let (length, kind) = (self.length.into(), self.kind.into());
        let mut handle = FileHandle { length, kind, bytes: Default::default() };
        handle.bytes[..self.words.len()].copy_from_slice(&self.words);
        handle.open(dir)
    }
}

/// An `O_PATH` descriptor for `file` as seen through the mount that `dir` is on.
pub fn through_mount(file: BorrowedFd, dir: BorrowedFd) -> io::Result<OwnedFd> {
    FileHandle::of(file)?.open(dir)
}

impl FileHandle {
    pub fn of(file: BorrowedFd) -> io::Result<Self> {
        let mut handle = Self { length: MAX_HANDLE_BYTES, kind: 0, bytes: Default::default() };
        let mut mount_id = 0i32;
        // SAFETY: `FileHandle` is `struct file_handle` with the room that its `length` states.
        checked(unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                file.as_raw_fd(),
                c"".as_ptr(),
                &raw mut handle,
                &raw mut mount_id,
                libc::AT_EMPTY_PATH,
            )
        })?;
        Ok(handle)
    }

    /// A handle of the file system's type `kind`, made up of these words.
    pub(crate) fn from_words(kind: i32, words: [u32; 3]) -> Self {
        let mut handle = Self { length: 12, kind, bytes: Default::default() };
        handle.bytes[..3].copy_from_slice(&words);
        handle
    }

    /// An `O_PATH` descriptor for the file, through the mount that `dir` is on.
    pub fn open(&self, dir: BorrowedFd) -> io::Result<OwnedFd> {
        let flags = libc::O_PATH | libc::O_CLOEXEC;
        // SAFETY: the kernel refuses a `length` above the room that `bytes` has, and the new
        // descriptor is ours alone.
        unsafe {
            let call = libc::SYS_open_by_handle_at;
            let fd = checked(libc::syscall(call, dir.as_raw_fd(), &raw const *self, flags))?;
            Ok(OwnedFd::from_raw_fd(RawFd::try_from(fd).map_err(io::Error::other)?))
        }
    }
}
