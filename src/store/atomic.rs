//! Replaces a file so that a power cut leaves either the old one or the new one.

use rustix::fs::{AtFlags, Mode, OFlags, openat, renameat, unlinkat};
use rustix::io::Errno;
use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// The new file is readable by its owner only.
pub fn replace(dir: &File, name: &OsStr, bytes: &[u8]) -> io::Result<()> {
    // A fixed name, so that power cuts leave one stray file at most.
    let mut draft = OsStr::new(".").to_owned();
    draft.extend([name, OsStr::new(".new")]);
    unlinkat(dir, &draft, AtFlags::empty()).ok();
    let write = || {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = File::from(openat(dir, &draft, flags, Mode::RUSR | Mode::WUSR)?);
        file.write_all(bytes)?;
        file.sync_all()?;
        renameat(dir, &draft, dir, name)?;
        dir.sync_all()
    };
    write().inspect_err(|_| unlinkat(dir, &draft, AtFlags::empty()).unwrap_or_default())
}

/// The same for a path of the caller's.
pub fn replace_path(path: &Path, bytes: &[u8]) -> io::Result<()> {
    // The kernel follows a link, since only it refuses one that a user has planted in /tmp.
    let path = match rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()) {
        Err(Errno::NOENT) => std::path::absolute(path)?,
        found => {
            let found = File::from(found?).metadata()?;
            // A pipe or a device, such as /dev/stdout, must not be replaced by a file.
            if !found.is_file() {
                let flags = OFlags::WRONLY | OFlags::NOCTTY | OFlags::CLOEXEC;
                let mut stream = File::from(rustix::fs::open(path, flags, Mode::empty())?);
                return same(&found, &stream.metadata()?).and_then(|()| stream.write_all(bytes));
            }
            let target = path.canonicalize()?;
            same(&found, &target.symlink_metadata()?).map(|()| target)?
        }
    };
    let (dir, name) = path.parent().zip(path.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
    replace(&File::open(dir)?, name, bytes)
}

fn same(one: &Metadata, other: &Metadata) -> io::Result<()> {
    let is_same = (one.dev(), one.ino()) == (other.dev(), other.ino());
    is_same.then_some(()).ok_or_else(|| io::Error::other("it was replaced meanwhile"))
}
