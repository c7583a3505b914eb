//! Replaces a file so that a power cut leaves either the old one or the new one.

use linux::logging::OrLog;
use rustix::fs::{AtFlags, Mode, OFlags, fchmod, openat, renameat, symlinkat, unlinkat};
use rustix::io::Errno;
use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// What a directory entry is replaced by.
#[derive(Clone, Copy)]
pub enum NewEntry<'a> {
    /// Without a mode, the file is readable by its owner only. That needs no `fchmod`, which
    /// file systems such as FAT refuse.
    File {
        bytes: &'a [u8],
        mode: Option<Mode>,
    },
    Symlink(&'a Path),
}

/// The new file is readable by its owner only.
pub fn replace(dir: &File, name: &OsStr, bytes: &[u8]) -> io::Result<()> {
    replace_entry(dir, name, NewEntry::File { bytes, mode: None })
}

/// Creates the entry under a temporary name, and renames it over `name`.
pub fn replace_entry(dir: &File, name: &OsStr, entry: NewEntry) -> io::Result<()> {
    Replacement::prepare(dir, name, entry)?.commit()
}

/// An entry that is whole and on the disk, under a temporary name. Dropping it removes it.
pub struct Replacement {
    dir: File,
    name: OsString,
    temporary: OsString,
}

impl Replacement {
    pub fn prepare(dir: &File, name: &OsStr, entry: NewEntry) -> io::Result<Self> {
        // The name is fixed, so that any number of power cuts leave one stray file at most.
        let mut temporary = OsString::from(".");
        temporary.extend([name, OsStr::new(".new")]);
        remove_temporary(dir, &temporary);
        let replacement = Self { dir: dir.try_clone()?, name: name.to_owned(), temporary };
        create(dir, &replacement.temporary, entry)?;
        Ok(replacement)
    }

    pub fn commit(self) -> io::Result<()> {
        renameat(&self.dir, &self.temporary, &self.dir, &self.name)?;
        self.dir.sync_all()
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        remove_temporary(&self.dir, &self.temporary);
    }
}

fn create(dir: &File, name: &OsStr, entry: NewEntry) -> io::Result<()> {
    match entry {
        NewEntry::Symlink(target) => Ok(symlinkat(target, dir, name)?),
        NewEntry::File { bytes, mode } => {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let mut file = File::from(openat(dir, name, flags, Mode::RUSR | Mode::WUSR)?);
            file.write_all(bytes)?;
            if let Some(mode) = mode {
                fchmod(&file, mode)?;
            }
            file.sync_all()
        }
    }
}

fn remove_temporary(dir: &File, name: &OsStr) {
    let removed = unlinkat(dir, name, AtFlags::empty());
    if removed != Err(Errno::NOENT) {
        removed.or_log(format_args!("remove {}", name.display()));
    }
}

/// Like `replace`, for a path that the user gave. If it is a symlink, its target is replaced.
pub fn replace_path(path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace_path_as(path, bytes, None)
}

/// The same, with a `mode` as in `NewEntry::File`.
pub fn replace_path_as(path: &Path, bytes: &[u8], mode: Option<Mode>) -> io::Result<()> {
    // The kernel must be the first to follow a symlink: with `fs.protected_symlinks` it refuses
    // one that another user has planted in /tmp, which `canonicalize` would follow.
    let target = match rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()) {
        Err(Errno::NOENT) => std::path::absolute(path)?,
        Err(error) => return Err(error.into()),
        Ok(file) => {
            let metadata = File::from(file).metadata()?;
            if !metadata.is_file() {
                return write_in_place(path, &metadata, bytes);
            }
            let target = path.canonicalize()?;
            ensure_same_inode(&metadata, &target.symlink_metadata()?)?;
            target
        }
    };
    let (Some(dir), Some(name)) = (target.parent(), target.file_name()) else {
        return Err(io::ErrorKind::InvalidInput.into());
    };
    replace_entry(&File::open(dir)?, name, NewEntry::File { bytes, mode })
}

/// A pipe or a device, such as /dev/stdout, must not be replaced by a file.
fn write_in_place(path: &Path, expected: &Metadata, bytes: &[u8]) -> io::Result<()> {
    let flags = OFlags::WRONLY | OFlags::NOCTTY | OFlags::CLOEXEC;
    let mut stream = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    ensure_same_inode(expected, &stream.metadata()?)?;
    stream.write_all(bytes)
}

fn ensure_same_inode(expected: &Metadata, found: &Metadata) -> io::Result<()> {
    if (expected.dev(), expected.ino()) != (found.dev(), found.ino()) {
        return Err(io::Error::other("it was replaced meanwhile"));
    }
    Ok(())
}
