//! ext4's exchange of blocks between two files, and what must be known of a file before it.

use crate::logging::OrLog;
use crate::units::{Bytes, PageRange, Pages};
use nix::sys::signal::{SigHandler, Signal, signal};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

const EXT4_IOC_MOVE_EXT: Opcode = opcode::read_write::<MoveExtent>(b'f', 15);

/// In blocks of the file system.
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
pub(crate) fn move_pages(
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

/// Whether `file` is the only open of its file: only then does the kernel grant a write lease.
pub(crate) fn is_only_open(file: BorrowedFd) -> bool {
    // SAFETY: ignoring a signal runs no code of ours. An open that meets the lease sends this one.
    unsafe { signal(Signal::SIGIO, SigHandler::SigIgn) }.or_log("ignore SIGIO");
    // SAFETY: the call takes only numbers.
    let lease =
        |kind: libc::c_int| unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, kind) };
    lease(libc::F_WRLCK) == 0 && lease(libc::F_UNLCK) == 0
}
