//! Lets two files share the blocks of a range in which they are equal.

use rustix::ioctl::{Getter, Opcode, Updater, ioctl, opcode};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

const FIDEDUPERANGE: Opcode = opcode::read_write::<DedupeSource>(0x94, 54);
const XFS_IOC_FSGEOMETRY_V4: Opcode = opcode::read::<XfsGeometry>(b'X', 124);
const XFS_HAS_REFLINKS: u32 = 1 << 20;

/// The kernel's `struct file_dedupe_range`.
#[repr(C)]
struct DedupeSource {
    offset: u64,
    length: u64,
    targets: u16,
    reserved: [u16; 3],
}

/// The same, followed by one `struct file_dedupe_range_info`.
#[repr(C)]
struct DedupeRequest {
    source: DedupeSource,
    target: i64,
    target_offset: u64,
    shared: u64,
    /// Zero, one if the ranges differ, or a negative error number.
    status: i32,
    reserved: u32,
}

/// The kernel's `struct xfs_fsop_geom_v4`.
#[repr(C, align(8))]
struct XfsGeometry {
    before: [u32; 23],
    flags: u32,
    after: [u32; 4],
}

/// Points `length` bytes of `file` at the blocks of `copy`. Each comes with the offset of its range.
/// The kernel compares the two under its own locks, and if they differ this returns false.
///
/// A range may end inside a block only where both files end.
pub fn share_blocks(
    (copy, copy_offset): (BorrowedFd, u64),
    (file, file_offset): (BorrowedFd, u64),
    length: u64,
) -> io::Result<bool> {
    let mut request = DedupeRequest {
        source: DedupeSource { offset: copy_offset, length, targets: 1, reserved: [0; 3] },
        target: file.as_raw_fd().into(),
        target_offset: file_offset,
        shared: 0,
        status: 0,
        reserved: 0,
    };
    // SAFETY: `DedupeRequest` is the kernel's structure with one target, which is borrowed.
    unsafe { ioctl(copy, Updater::<FIDEDUPERANGE, DedupeRequest>::new(&mut request)) }?;
    match request.status {
        ..0 => Err(io::Error::from_raw_os_error(-request.status)),
        status => Ok(status == 0),
    }
}

pub(crate) fn xfs_has_reflinks(dir: BorrowedFd) -> io::Result<bool> {
    // SAFETY: the kernel fills the whole of `XfsGeometry`, and any bytes are valid in it.
    let geometry = unsafe { ioctl(dir, Getter::<XFS_IOC_FSGEOMETRY_V4, XfsGeometry>::new()) }?;
    Ok(geometry.flags & XFS_HAS_REFLINKS != 0)
}
