//! BLAKE3 of files' contents, many at once, so that the disk can choose its order.

use linux::Host;
use model::plan::pages::PageSet;
use model::units::{Pages, to_usize};
use rustix::fs::{OFlags, SeekFrom};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{io, thread};

const THREADS: usize = 16;
pub(super) const MAX_READ: Pages = Pages(1024);
/// Enough for direct reads on any file system that the kernel mounts.
const ALIGNMENT: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ReadFrom {
    /// What programs see.
    Cache,
    /// What is on the disk. This takes direct I/O, because pages that are mapped cannot be dropped
    /// from the cache.
    Disk,
}

/// A digest of these pages of each file, in the same order.
pub(crate) fn of_each(
    host: &Host,
    files: &[(&File, &PageSet)],
    source: ReadFrom,
) -> Vec<io::Result<blake3::Hash>> {
    let next = AtomicUsize::new(0);
    let work = || {
        with_buffer(|buffer| {
            let mut digests = Vec::new();
            loop {
                let index = next.fetch_add(1, Relaxed);
                let Some(&file) = files.get(index) else { return digests };
                digests.push((index, digest(host, file, source, buffer)));
            }
        })
    };
    let mut digests: Vec<_> = thread::scope(|scope| {
        // If a thread cannot start, this one does its work, because a move's check must never be
        // given up.
        let spawn = |_| thread::Builder::new().spawn_scoped(scope, work);
        let helpers: Vec<_> = (1..THREADS.min(files.len())).flat_map(spawn).collect();
        let own = work();
        helpers
            .into_iter()
            .flat_map(|helper| helper.join().unwrap_or_default())
            .chain(own)
            .collect()
    });
    digests.sort_by_key(|(index, _)| *index);
    digests.into_iter().map(|(_, digest)| digest).collect()
}

pub(super) fn of(
    host: &Host,
    file: &File,
    pages: &PageSet,
    source: ReadFrom,
) -> io::Result<blake3::Hash> {
    with_buffer(|buffer| digest(host, (file, pages), source, buffer))
}

/// Calls `work` with a buffer that holds `MAX_READ` and is aligned for direct I/O.
pub(super) fn with_buffer<T>(work: impl FnOnce(&mut [u8]) -> T) -> T {
    let mut buffer = vec![0; to_usize(MAX_READ.bytes().0) + ALIGNMENT];
    let aligned = buffer.as_ptr().align_offset(ALIGNMENT);
    work(&mut buffer[aligned..])
}

fn digest(
    host: &Host,
    (file, pages): (&File, &PageSet),
    source: ReadFrom,
    buffer: &mut [u8],
) -> io::Result<blake3::Hash> {
    let direct = if source == ReadFrom::Disk { OFlags::DIRECT } else { OFlags::empty() };
    let file = host.kernel.reopen_as(file.as_fd(), OFlags::RDONLY | direct)?;
    // Without readahead, one large read fills the disk's queue at once.
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random)?;
    let mut hasher = blake3::Hasher::new();
    for part in pages.ranges().flat_map(|range| range.chunks(MAX_READ)) {
        let buffer = &mut buffer[..to_usize(part.bytes().0)];
        hasher.update(read_part(&file, buffer, part.start.bytes().0)?);
    }
    Ok(hasher.finalize())
}

/// Fills `buffer`, or reads to the file's end. A read that meets a bad block is only short.
pub(super) fn read_part<'a>(
    file: &File,
    buffer: &'a mut [u8],
    offset: u64,
) -> io::Result<&'a [u8]> {
    // A seek gives the size of a block device too, which `stat` does not.
    let (size, mut done) = (rustix::fs::seek(file, SeekFrom::End(0))?, 0);
    while done < buffer.len() && offset + (done as u64) < size {
        match file.read_at(&mut buffer[done..], offset + done as u64)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            read => done += read,
        }
    }
    Ok(&buffer[..done])
}
