//! Restores files from a batch's spare copy, also after the run that made it was killed or lost power.
//!
//! A restore is an ordinary write, so it needs nothing of a particular file system. It is made only
//! to a file that nobody can have written to since the copy was made.

use super::checksum::{self, ReadFrom};
use super::damage::FileDamage;
use super::spare::{self, SavedFile, SpareCopy};
use super::writable::{self, Unmovable};
use anyhow::{Context, Result, anyhow, bail, ensure};
use linux::Host;
use linux::files::status::Status;
use linux::sys::fiemap;
use model::plan::pages::PageSet;
use model::plan::placement::Placement;
use model::units::{PAGE_SIZE, PageRange, to_usize};
use rustix::fs::syncfs;
use rustix::fs::{FallocateFlags, OFlags, Timespec, Timestamps, UTIME_OMIT, fallocate, futimens};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

const MAX_WRITES: usize = 3;
const MAX_RANGES_NAMED: usize = 16;

/// Does the check that an interrupted run left undone, and restores what fails it.
pub(super) fn finish_check(host: &Host, spare: &SpareCopy) -> Result<Vec<FileDamage>> {
    // Until this flush, data that reads back correctly may be only in the disk's own cache.
    flush(|| syncfs(&spare.dir)).context("the file system cannot be flushed")?;
    let mut opened = Vec::new();
    for saved in &spare.index.files {
        match saved.handle.open(spare.dir.as_fd()) {
            // The file has been deleted or replaced.
            Err(error) if error.raw_os_error() == Some(libc::ESTALE) => {}
            found => {
                let file = found.and_then(|found| host.kernel.reopen(found.as_fd()));
                opened.push((saved, file.with_context(|| format!("cannot open {}", saved.path))?));
            }
        }
    }
    let files: Vec<_> = opened.iter().map(|(saved, file)| (file, &saved.pages)).collect();
    let digests = checksum::of_each(host, &files, ReadFrom::Disk);
    let mut damage = Vec::new();
    for ((saved, file), digest) in opened.iter().zip(digests) {
        if digest.is_ok_and(|digest| digest == saved.digest) {
            continue;
        }
        let outcome = match restore(host, spare, saved, file) {
            Ok(false) => continue,
            Ok(true) => Ok("it was restored"),
            Err(error) => Err(error),
        };
        let cause = "reads differently than before its move".into();
        damage.push(FileDamage { path: saved.path.clone(), cause, outcome });
    }
    Ok(damage)
}

/// Rewrites each page that a move has spoilt, or fails. Returns whether it had to write.
pub(super) fn restore(
    host: &Host,
    spare: &SpareCopy,
    saved: &SavedFile,
    file: &File,
) -> Result<bool> {
    for writes in 0..=MAX_WRITES {
        flush(|| file.sync_all()).context("it cannot be flushed")?;
        let wrong = differences(host, spare, saved, file)?;
        if wrong.is_empty() {
            return Ok(writes > 0);
        }
        if !spare.is_current(saved, &Status::of(file)?) {
            return refuse_to_undo(spare, saved, file, &wrong).map(|()| writes > 0);
        }
        if writes < MAX_WRITES {
            write_back(host, spare, saved, file, &wrong, writes > 0)?;
        }
    }
    bail!("the disk spoils each write to it")
}

/// The kernel reports a write that failed earlier, to any file in the case of `syncfs`, at the next
/// flush. The comparison that follows finds what such a write has spoilt, so only a second failure
/// says that the disk cannot be flushed.
fn flush<E>(sync: impl Fn() -> Result<(), E>) -> Result<(), E> {
    sync().or_else(|_| sync())
}

/// The saved pages that the disk cannot read, or has other bytes for. What the file has lost or
/// gained at its end does not count.
pub(super) fn differences(
    host: &Host,
    spare: &SpareCopy,
    saved: &SavedFile,
    file: &File,
) -> Result<PageSet> {
    let direct = host.kernel.reopen_as(file.as_fd(), OFlags::RDONLY | OFlags::DIRECT)?;
    let mut wrong = PageSet::default();
    checksum::with_buffer(|buffer| {
        let buffer = &mut buffer[..to_usize(PAGE_SIZE.0)];
        spare.for_each_page(host, saved, &mut |page, old| {
            let is_right = match direct.read_at(buffer, page.bytes().0) {
                Ok(read) => old.starts_with(&buffer[..read.min(old.len())]),
                Err(_) => false,
            };
            if !is_right {
                wrong.push(PageRange::single(page));
            }
            Ok(())
        })
    })?;
    Ok(wrong)
}

/// Deals with a file that has changed since it was saved, which must not be overwritten. A
/// differing page in a block that we never wrote is the writer's work. Any other may be the
/// writer's or the disk's, and is reported as an error, since we cannot tell.
fn refuse_to_undo(
    spare: &SpareCopy,
    saved: &SavedFile,
    file: &File,
    wrong: &PageSet,
) -> Result<()> {
    let whole = PageRange::up_to(saved.stamp.size.pages_ceil());
    let now = Placement { stamp: saved.stamp, extents: fiemap::extents(file.as_fd(), whole)? };
    let is_being_restored = spare.is_being_restored(saved);
    let doubtful = wrong.ranges().flat_map(PageRange::iter).filter(|&page| {
        let blocks = now.address_of(page).and_then(|address| address.pages(PAGE_SIZE));
        is_being_restored
            || blocks.is_some_and(|blocks| spare.index.blocks.within(blocks).next().is_some())
    });
    let doubtful: PageSet = doubtful.map(PageRange::single).collect();
    let describe = |range: PageRange| {
        let (offset, position) = (range.start.bytes(), saved.position_of(range.start));
        format!(" {}+{}@{}", offset.0, range.bytes().min(saved.stamp.size - offset).0, position.0)
    };
    let named: String = doubtful.ranges().take(MAX_RANGES_NAMED).map(describe).collect();
    let more = if doubtful.ranges().count() > MAX_RANGES_NAMED { " ..." } else { "" };
    ensure!(
        doubtful.is_empty(),
        "it has also changed since, so it was left as it is. The bytes that differ, and where {} \
         has older ones:{named}{more}",
        spare::NAME
    );
    Ok(())
}

/// With `in_new_blocks` it frees the pages' blocks first. That gets past a bad sector, and past a
/// last page that the kernel would have to read before it could write a part of it.
fn write_back(
    host: &Host,
    spare: &SpareCopy,
    saved: &SavedFile,
    file: &File,
    pages: &PageSet,
    in_new_blocks: bool,
) -> Result<()> {
    let cannot = |reason: Unmovable| anyhow!("it cannot be written to now ({})", reason.text());
    writable::hold_writers(file).map_err(cannot)?;
    let writable = writable::open(host, file, &saved.path).map_err(cannot)?;
    let (target, (tv_sec, tv_nsec)) = (&writable.file, saved.modified);
    let times = Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec, tv_nsec: tv_nsec as _ },
    };
    spare.for_each_page(host, saved, &mut |page, bytes| {
        if !pages.contains(page) || !spare.is_current(saved, &Status::of(file)?) {
            return Ok(());
        }
        spare.note_current(saved, file)?;
        let offset = page.bytes().0;
        let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        // The caller's next comparison finds a write that has failed.
        if !in_new_blocks || fallocate(target, hole, offset, PAGE_SIZE.0).is_ok() {
            _ = target.write_all_at(bytes, offset);
        }
        saved.restore_capability(target)?;
        futimens(target, &times)?;
        spare.note_current(saved, file)
    })
}
