//! ext4's exchange of blocks between two files, and what must be known of a file before it.

use crate::plan::pages::{PAGE_BYTES, Pages, length};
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
pub fn move_pages(
    file: BorrowedFd,
    pages: &Pages,
    donor: BorrowedFd,
    slot: u64,
    block_bytes: u64,
) -> io::Result<()> {
    let blocks = |pages| pages * PAGE_BYTES / block_bytes;
    let mut request = MoveExtent {
        reserved: 0,
        donor: donor.as_raw_fd() as u32,
        start: blocks(pages.start),
        donor_start: blocks(slot),
        length: blocks(length(pages)),
        moved: 0,
    };
    // SAFETY: `MoveExtent` is the kernel's `struct move_extent`, and the donor is borrowed.
    Ok(unsafe { ioctl(file, Updater::<EXT4_IOC_MOVE_EXT, MoveExtent>::new(&mut request)) }?)
}

/// Whether `file` is the only open of its file: only then does the kernel grant a write lease.
pub fn is_only_open(file: BorrowedFd) -> bool {
    // SAFETY: ignoring a signal runs no code of ours. An open that meets the lease sends this one.
    unsafe { signal(Signal::SIGIO, SigHandler::SigIgn) }.ok();
    // SAFETY: the call takes only numbers.
    let lease =
        |kind: libc::c_int| unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, kind) };
    lease(libc::F_WRLCK) == 0 && lease(libc::F_UNLCK) == 0
}
