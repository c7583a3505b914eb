//! Which targets a mapped device is made of. sysfs does not say, and its name and UUID are free text.

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};
use std::fs::File;
use std::io;

const DM_TABLE_STATUS: Opcode = opcode::read_write::<DmHeader>(0xfd, 12);
/// Without this flag, a thin pool commits its metadata before it answers.
const DM_NOFLUSH_FLAG: u32 = 1 << 11;
const DM_BUFFER_FULL_FLAG: u32 = 1 << 8;
/// Where `struct dm_target_spec` keeps the offset of the next target, and the name of its type.
const NEXT: std::ops::Range<usize> = 20..24;
const TYPE: std::ops::Range<usize> = 24..40;
/// Enough for some thousand targets.
const ROOM: usize = 256 << 10;

/// `struct dm_ioctl`.
#[repr(C)]
struct DmHeader {
    version: [u32; 3],
    data_size: u32,
    data_start: u32,
    target_count: u32,
    open_count: i32,
    flags: u32,
    event_number: u32,
    padding: u32,
    device: u64,
    names: [u8; 264],
}

#[repr(C)]
struct DmRequest {
    header: DmHeader,
    reply: [u8; ROOM],
}

/// The type of each target, such as `linear` or `crypt`. It asks `control`, which is
/// `/dev/mapper/control`, for their status and not for their table, which would hold keys.
pub(crate) fn target_types(control: &File, (major, minor): (u32, u32)) -> io::Result<Vec<String>> {
    let header = DmHeader {
        version: [4, 0, 0],
        data_size: size_of::<DmRequest>().try_into().unwrap_or(0),
        data_start: 0,
        target_count: 0,
        open_count: 0,
        flags: DM_NOFLUSH_FLAG,
        event_number: 0,
        padding: 0,
        device: rustix::fs::makedev(major, minor),
        names: [0; 264],
    };
    let mut request = Box::new(DmRequest { header, reply: [0; ROOM] });
    // SAFETY: the kernel writes at most `data_size` bytes, and any bits are valid in all of them.
    unsafe { ioctl(control, Updater::<DM_TABLE_STATUS, DmRequest>::new(&mut request)) }?;
    if request.header.flags & DM_BUFFER_FULL_FLAG != 0 {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let mut offset = 0;
    let next_type = |_| {
        let target = request.reply.get(offset..)?;
        offset = u32::from_ne_bytes(target.get(NEXT)?.try_into().ok()?).try_into().ok()?;
        let name = target.get(TYPE)?.split(|&byte| byte == 0).next()?;
        Some(String::from_utf8_lossy(name).into_owned())
    };
    let types: Option<_> = (0..request.header.target_count).map(next_type).collect();
    types.ok_or(io::ErrorKind::InvalidData.into())
}
