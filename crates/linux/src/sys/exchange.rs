//! ext4's exchange of blocks between two files, and the leases that keep others away meanwhile.

use model::units::{Bytes, PageRange, Pages};
use nix::errno::Errno;
use nix::sys::signal::{SigHandler, Signal, signal};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

const EXT4_IOC_MOVE_EXT: Opcode = opcode::read_write::<MoveExtent>(b'f', 15);

/// The kernel's `struct move_extent`. Its numbers count blocks of the file system.
#[repr(C)]
struct MoveExtent {
    reserved: u32,
    donor: u32,
    start: u64,
    donor_start: u64,
    length: u64,
    moved: u64,
}

/// Gives `pages` of `file` the blocks of `donor` from its page `slot` on. Their contents stay.
/// Also returns how many pages have moved, since a failure can come after some.
pub fn move_pages(
    file: BorrowedFd,
    pages: PageRange,
    donor: BorrowedFd,
    slot: Pages,
    block_size: Bytes,
) -> (Pages, io::Result<()>) {
    let blocks = |pages: Pages| pages.bytes().0 / block_size.0;
    let mut request = MoveExtent {
        reserved: 0,
        donor: donor.as_raw_fd().cast_unsigned(),
        start: blocks(pages.start),
        donor_start: blocks(slot),
        length: blocks(pages.len()),
        moved: 0,
    };
    // SAFETY: `MoveExtent` is the kernel's `struct move_extent`, and the donor is borrowed.
    match unsafe { ioctl(file, Updater::<EXT4_IOC_MOVE_EXT, MoveExtent>::new(&mut request)) } {
        Ok(()) => (pages.len(), Ok(())),
        Err(error) => ((block_size * request.moved).pages_ceil(), Err(error.into())),
    }
}

/// Starts the write of these pages if they are dirty. It waits for nothing, and commits nothing.
pub fn start_writing(file: BorrowedFd, pages: PageRange) -> io::Result<()> {
    let (offset, length) = (pages.start.bytes().0.cast_signed(), pages.bytes().0.cast_signed());
    let flags = libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: the call takes only numbers.
    Errno::result(unsafe { libc::sync_file_range(file.as_raw_fd(), offset, length, flags) })?;
    Ok(())
}

#[derive(Clone, Copy)]
pub enum Lease {
    /// A read lease is granted only if nobody has the file open for writing. A process that then
    /// opens it for writing, or truncates it, waits until the lease ends.
    Read = libc::F_RDLCK as isize,
    /// A write lease is granted only if nobody else has the file open.
    Write = libc::F_WRLCK as isize,
    None = libc::F_UNLCK as isize,
}

pub fn set_lease(file: BorrowedFd, lease: Lease) -> nix::Result<()> {
    // SAFETY: ignoring a signal runs no code of ours. An open that meets the lease sends this one.
    unsafe { signal(Signal::SIGIO, SigHandler::SigIgn) }?;
    // SAFETY: the call takes only numbers.
    Errno::result(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, lease as libc::c_int) })
        .map(drop)
}

/// Whether `file` has a read lease that nobody is waiting for.
pub fn has_undisputed_read_lease(file: BorrowedFd) -> bool {
    // SAFETY: the call takes only numbers.
    unsafe { libc::fcntl(file.as_raw_fd(), libc::F_GETLEASE) == Lease::Read as libc::c_int }
}
