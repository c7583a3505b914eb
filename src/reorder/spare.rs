//! The spare copy of a batch's pages, which stays on the disk until their moves have been checked.
//!
//! The copy is written to a nameless file, flushed and read back, and only then given its name. So
//! a copy that has the name is whole, and no file moves before that name is on the disk. The file
//! holds the pages, then a sealed [`SpareIndex`], then the length of that index in eight bytes.

use super::checksum::{self, MAX_READ, ReadFrom};
use anyhow::{Context, Result, ensure};
use engine::store::envelope::{Format, seal, unseal};
use engine::store::kinds::{self, StoredKind};
use linux::Host;
use linux::files::status::Status;
use linux::sys::handle::FileHandle;
use model::plan::pages::PageSet;
use model::plan::path::FilePath;
use model::plan::placement::Stamp;
use model::units::{Bytes, PAGE_SIZE, PageRange, Pages, to_usize};
use rustix::fs::{Advice, AtFlags, FileType, Mode, OFlags, XattrFlags, fadvise, fgetxattr};
use rustix::fs::{fsetxattr, linkat, openat, unlinkat};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use std::fs::{File, TryLockError};
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt};

/// The copy's name at the top of its mount.
pub(super) const NAME: &str = engine::store::SPARE_COPY;
/// Only root can set this attribute, so a user who may write to the directory cannot plant a copy.
const MARK: &str = "trusted.bootprefetch";
/// A change time that no file has. It is noted for a file that another process may have written.
const HAS_WRITER: i64 = i64::MIN;
const CAPABILITY: &str = "security.capability";

#[derive(Debug, Serialize, Deserialize)]
pub struct SpareIndex {
    pub files: Vec<SavedFile>,
    /// The device's pages that a move may write: those that the files had, and those that they get.
    pub blocks: PageSet,
}

/// A file as it was before its move.
#[derive(Debug, Serialize, Deserialize)]
pub struct SavedFile {
    /// For messages only. The handle finds the file, also after a rename.
    pub path: FilePath,
    pub(super) handle: FileHandle,
    pub stamp: Stamp,
    changed_ns: i64,
    /// A write resets these two, so a restore has to set them again.
    pub(super) modified: (i64, i64),
    capability: Vec<u8>,
    pub pages: PageSet,
    /// Where those pages begin in the copy.
    position: Pages,
    /// Of those pages, up to the file's end.
    pub(super) digest: [u8; blake3::OUT_LEN],
}

pub(super) struct SpareCopy {
    /// The copy is locked, which tells other processes that its batch is still being worked on.
    file: File,
    pub dir: File,
    pub index: SpareIndex,
}

/// What has the copy's name at the top of a mount.
pub(super) enum SpareState {
    Absent,
    InUse,
    /// A file that is not a spare copy of ours. Earlier releases kept a file's old blocks under the
    /// same name.
    Foreign,
    Unchecked(SpareCopy),
}

impl Format for SpareIndex {
    const KIND: StoredKind = kinds::SPARE_INDEX;
}

impl SpareCopy {
    /// Copies these pages of each file, on which nobody may be writing. The copy has no name yet.
    /// None if the disk did not store it as it was written.
    pub(super) fn write(
        host: &Host,
        top: BorrowedFd,
        files: &[(&FilePath, &File, PageSet)],
        blocks: PageSet,
    ) -> Result<Option<Self>> {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let mut file = File::from(openat(top, ".", flags, Mode::RUSR | Mode::WUSR)?);
        file.lock()?;
        fsetxattr(&file, MARK, &[], XattrFlags::empty())?;
        let mut written = blake3::Hasher::new();
        let mut append = |bytes: &[u8]| {
            written.update(bytes);
            file.write_all(bytes)
        };
        let (mut index, mut position) = (SpareIndex { files: Vec::new(), blocks }, Pages::ZERO);
        checksum::with_buffer(|buffer| {
            for (path, source, pages) in files {
                let mut digest = blake3::Hasher::new();
                for part in pages.ranges().flat_map(|range| range.chunks(MAX_READ)) {
                    let buffer = &mut buffer[..to_usize(part.bytes().0)];
                    let read = checksum::read_part(source, buffer, part.start.bytes().0)?.len();
                    digest.update(&buffer[..read]);
                    buffer[read..].fill(0);
                    append(buffer)?;
                }
                index.files.push(SavedFile::new(path, source, pages, position, &digest)?);
                position += pages.count();
            }
            io::Result::Ok(())
        })?;
        let sealed = seal(&index)?;
        append(&sealed)?;
        append(&(sealed.len() as u64).to_le_bytes())?;

        let whole = PageRange::up_to(Bytes(file.metadata()?.len()).pages_ceil()).into();
        match file.sync_all().and_then(|()| checksum::of(host, &file, &whole, ReadFrom::Disk)) {
            Ok(stored) if stored == written.finalize() => {
                Ok(Some(Self { file, dir: open_dir(top)?, index }))
            }
            Err(error) if error.raw_os_error() != Some(libc::EIO) => Err(error.into()),
            _ => Ok(None),
        }
    }

    pub(super) fn give_name(&self) -> io::Result<()> {
        linkat(&self.file, "", &self.dir, NAME, AtFlags::EMPTY_PATH)?;
        self.dir.sync_all()
    }

    /// The removal is flushed, so that a power cut cannot bring the copy back after a later write.
    pub(super) fn remove(self) -> Result<()> {
        let removed = unlinkat(&self.dir, NAME, AtFlags::empty()).map_err(io::Error::from);
        removed.and_then(|()| self.dir.sync_all()).context("cannot remove the spare copy")
    }

    pub(super) fn find(host: &Host, top: BorrowedFd) -> Result<SpareState> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let found = match openat(top, NAME, flags, Mode::empty()) {
            Err(Errno::NOENT | Errno::NOTDIR) => return Ok(SpareState::Absent),
            found => found?,
        };
        if Status::of(&found)?.kind != FileType::RegularFile {
            return Ok(SpareState::Foreign);
        }
        let file = host.kernel.reopen(found.as_fd())?;
        match fgetxattr(&file, MARK, &mut [0; 1]) {
            Err(Errno::NODATA | Errno::OPNOTSUPP) => return Ok(SpareState::Foreign),
            marked => marked?,
        };
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => return Ok(SpareState::InUse),
            locked => locked?,
        }
        // Its owner may have removed it, and ended, since we opened it.
        if file.metadata()?.nlink() == 0 {
            return Ok(SpareState::Absent);
        }
        let index = read_index(&file)?;
        Ok(SpareState::Unchecked(Self { file, dir: open_dir(top)?, index }))
    }

    /// Whether nobody can have written to the file since it was saved. It goes by the change time,
    /// because a writer can set the modification time back.
    pub(super) fn is_current(&self, saved: &SavedFile, now: &Status) -> bool {
        now.changed_ns == self.noted(saved).unwrap_or(saved.changed_ns)
    }

    /// Whether a restore of the file has begun, which may have given it other blocks.
    pub(super) fn is_being_restored(&self, saved: &SavedFile) -> bool {
        self.noted(saved).is_some_and(|noted| noted != HAS_WRITER)
    }

    fn noted(&self, saved: &SavedFile) -> Option<i64> {
        let mut noted = [0; 8];
        fgetxattr(&self.file, saved.note_name(), &mut noted).ok().map(|_| i64::from_le_bytes(noted))
    }

    /// Notes that the file is still meant to hold the saved bytes, though its change time is new.
    pub(super) fn note_current(&self, saved: &SavedFile, file: &File) -> io::Result<()> {
        self.note(saved, Status::of(file)?.changed_ns)
    }

    /// Notes that the file has a writer. Its times would not tell after a power cut, since
    /// `fdatasync` leaves them in memory.
    pub(super) fn note_writer(&self, saved: &SavedFile) -> io::Result<()> {
        self.note(saved, HAS_WRITER)?;
        self.file.sync_all()
    }

    /// An attribute goes through the journal, so a crash cannot tear it.
    fn note(&self, saved: &SavedFile, changed_ns: i64) -> io::Result<()> {
        let value = changed_ns.to_le_bytes();
        Ok(fsetxattr(&self.file, saved.note_name(), &value, XattrFlags::empty())?)
    }

    /// Gives `visit` each saved page with its bytes, which end where the file did. It fails, though
    /// only at the end, if the copy no longer holds what was saved.
    pub(super) fn for_each_page(
        &self,
        host: &Host,
        saved: &SavedFile,
        visit: &mut dyn FnMut(Pages, &[u8]) -> io::Result<()>,
    ) -> Result<()> {
        // A boot that is being recorded would plan the copy if we read it through the cache.
        let copy = host.kernel.reopen_as(self.file.as_fd(), OFlags::RDONLY | OFlags::DIRECT)?;
        let (mut digest, mut position) = (blake3::Hasher::new(), saved.position.bytes());
        checksum::with_buffer(|buffer| {
            for part in saved.pages.ranges().flat_map(|range| range.chunks(MAX_READ)) {
                let buffer = &mut buffer[..to_usize(part.bytes().0)];
                let read = copy.read_exact_at(buffer, position.0);
                read.context("its spare copy cannot be read")?;
                let in_the_file = saved.stamp.size.0.saturating_sub(part.start.bytes().0);
                let bytes = &buffer[..to_usize(in_the_file.min(part.bytes().0))];
                digest.update(bytes);
                for (page, bytes) in part.iter().zip(bytes.chunks(to_usize(PAGE_SIZE.0))) {
                    visit(page, bytes)?;
                }
                position += part.bytes();
            }
            anyhow::Ok(())
        })?;
        ensure!(digest.finalize() == saved.digest, "its spare copy is damaged");
        Ok(())
    }
}

impl SavedFile {
    fn new(
        path: &FilePath,
        file: &File,
        pages: &PageSet,
        position: Pages,
        digest: &blake3::Hasher,
    ) -> io::Result<Self> {
        let (status, metadata) = (Status::of(file)?, file.metadata()?);
        let mut capability = [0; 64];
        let length = fgetxattr(file, CAPABILITY, &mut capability).unwrap_or(0);
        Ok(Self {
            path: path.clone(),
            handle: FileHandle::of(file.as_fd())?,
            stamp: status.stamp,
            changed_ns: status.changed_ns,
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            capability: capability[..length].into(),
            pages: pages.clone(),
            position,
            digest: digest.finalize().into(),
        })
    }

    /// A file that anyone but root may write does not get its capabilities back, since that user
    /// could have slipped a write in beside ours.
    pub(super) fn restore_capability(&self, file: &File) -> io::Result<()> {
        let metadata = file.metadata()?;
        if !self.capability.is_empty() && metadata.uid() == 0 && metadata.mode() & 0o022 == 0 {
            fsetxattr(file, CAPABILITY, &self.capability, XattrFlags::empty())?;
        }
        Ok(())
    }

    /// Where the copy has the bytes of this saved page.
    pub(super) fn position_of(&self, page: Pages) -> Bytes {
        let earlier = self.pages.within(PageRange::up_to(page)).map(PageRange::bytes);
        self.position.bytes() + earlier.sum::<Bytes>()
    }

    fn note_name(&self) -> String {
        format!("trusted.{:x}", self.stamp.inode)
    }
}

fn open_dir(top: BorrowedFd) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    Ok(openat(top, ".", flags, Mode::empty())?.into())
}

fn read_index(file: &File) -> Result<SpareIndex> {
    let mut length = [0; 8];
    let end = file.metadata()?.len().checked_sub(8).context("it is cut short")?;
    file.read_exact_at(&mut length, end)?;
    let length = u64::from_le_bytes(length);
    ensure!(length <= end.min(engine::store::MAX_FILE_SIZE.0), "its index is damaged");
    let mut sealed = vec![0; to_usize(length)];
    file.read_exact_at(&mut sealed, end - length)?;
    fadvise(file, 0, None, Advice::DontNeed)?;
    Ok(unseal(&sealed)?)
}
