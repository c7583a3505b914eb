//! Which file a loop device reads.

use rustix::fs::{major, minor};
use rustix::ioctl::{Getter, Opcode, ioctl};
use std::fs::File;
use std::io;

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
