//! BLAKE3 of files' contents, many at once, so that the disk can choose its order.

use crate::host::Host;
use crate::plan::pages::{PAGE_BYTES, PageSet, length, pieces};
use rustix::fs::OFlags;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

const THREADS: usize = 16;
const PAGES_PER_READ: u64 = 1024;
/// Enough for direct reads on any file system that the kernel mounts.
const ALIGNMENT: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    /// What programs see.
    Cache,
    /// Past the cache, which cannot be emptied of pages that are mapped.
    Disk,
}

/// A digest of these pages of each file, in the same order.
pub fn of_each(
    host: &Host,
    files: &[(&File, &PageSet)],
    source: Source,
) -> Vec<io::Result<blake3::Hash>> {
    let next = AtomicUsize::new(0);
    let work = || {
        let mut buffer = vec![0; (PAGES_PER_READ * PAGE_BYTES) as usize + ALIGNMENT];
        let aligned = buffer.as_ptr().align_offset(ALIGNMENT);
        let claim = || Some(next.fetch_add(1, Relaxed)).filter(|&at| at < files.len());
        let digests = std::iter::from_fn(claim)
            .map(|at| (at, digest(host, files[at], source, &mut buffer[aligned..])));
        digests.collect::<Vec<_>>()
    };
    let mut digests: Vec<_> = thread::scope(|scope| {
        let helpers: Vec<_> = (1..THREADS.min(files.len())).map(|_| scope.spawn(work)).collect();
        let own = work();
        helpers
            .into_iter()
            .flat_map(|helper| helper.join().unwrap_or_default())
            .chain(own)
            .collect()
    });
    digests.sort_by_key(|(at, _)| *at);
    digests.into_iter().map(|(_, digest)| digest).collect()
}

fn digest(
    host: &Host,
    (file, pages): (&File, &PageSet),
    source: Source,
    buffer: &mut [u8],
) -> io::Result<blake3::Hash> {
    let direct = if source == Source::Disk { OFlags::DIRECT } else { OFlags::empty() };
    let file = host.kernel.reopen_as(file.as_fd(), OFlags::RDONLY | direct)?;
    // One large read then becomes a full queue of requests, not one readahead after another.
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random)?;
    let mut hasher = blake3::Hasher::new();
    for part in pages.runs().flat_map(|run| pieces(run, PAGES_PER_READ)) {
        let buffer = &mut buffer[..(length(&part) * PAGE_BYTES) as usize];
        let read = file.read_at(buffer, part.start * PAGE_BYTES)?;
        hasher.update(&buffer[..read]);
    }
    Ok(hasher.finalize())
}
