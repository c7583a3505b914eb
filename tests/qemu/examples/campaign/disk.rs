//! Work on a guest's disk image between boots, whatever its file system.

use anyhow::{Result, ensure};
use rustix::fs::{SeekFrom, seek};
use slowdisk::Image;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

const BLOCK: usize = 4096;
const CHUNK: u64 = 1 << 18;

/// The first sector of each block that `is_wanted` accepts. There must be one.
pub fn find_blocks(path: &Path, is_wanted: impl Fn(&[u8]) -> bool) -> Result<Vec<u64>> {
    let file = File::open(path)?;
    let (mut sectors, mut chunk, mut offset) = (Vec::new(), vec![0; CHUNK as usize], 0);
    while let Ok(data) = seek(&file, SeekFrom::Data(offset)) {
        let start = data - data % CHUNK;
        file.read_exact_at(&mut chunk, start)?;
        let blocks = (start / 512..).step_by(BLOCK / 512).zip(chunk.chunks(BLOCK));
        sectors.extend(blocks.filter(|(_, block)| is_wanted(block)).map(|(sector, _)| sector));
        offset = start + CHUNK;
    }
    ensure!(!sectors.is_empty(), "the block that should fail is not on the disk");
    Ok(sectors)
}

/// The offsets of the chunks in which two forks of one image differ.
pub fn differences(one: &Image, other: &Image) -> Vec<u64> {
    let differs = |&offset: &u64| match (one.read(offset, CHUNK), other.read(offset, CHUNK)) {
        // What neither has written is the same memory, and reading it all would take seconds.
        (a, b) if a.len() == 1 && std::ptr::eq(a[0], b[0]) => false,
        (a, b) => a.concat() != b.concat(),
    };
    (0..one.size()).step_by(CHUNK as usize).filter(differs).collect()
}

/// Makes the file, which holds `old`, hold its fork `new`.
pub fn update(path: &Path, old: &Image, new: &Image) -> Result<()> {
    let file = File::options().write(true).open(path)?;
    for offset in differences(old, new) {
        file.write_all_at(&new.read(offset, CHUNK).concat(), offset)?;
    }
    Ok(())
}
