//! Replaces a file so that a power cut leaves either the old one or the new one.

use rustix::fs::{AtFlags, Mode, OFlags, openat, renameat, unlinkat};
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

/// The new file is readable by its owner only.
pub fn replace(folder: &File, name: &OsStr, bytes: &[u8]) -> io::Result<()> {
    // A fixed name, so that power cuts leave one stray file at most.
    let mut draft = OsStr::new(".").to_owned();
    draft.extend([name, OsStr::new(".new")]);
    unlinkat(folder, &draft, AtFlags::empty()).ok();
    let write = || {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = File::from(openat(folder, &draft, flags, Mode::RUSR | Mode::WUSR)?);
        file.write_all(bytes)?;
        file.sync_all()?;
        renameat(folder, &draft, folder, name)?;
        folder.sync_all()
    };
    write().inspect_err(|_| unlinkat(folder, &draft, AtFlags::empty()).unwrap_or_default())
}

/// The same for a path of the caller's.
pub fn replace_path(path: &Path, bytes: &[u8]) -> io::Result<()> {
    // A pipe or a device, such as /dev/stdout, must not be replaced by a file.
    if path.metadata().is_ok_and(|status| !status.is_file()) {
        return File::options().write(true).open(path)?.write_all(bytes);
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let (folder, name) = path.parent().zip(path.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
    replace(&File::open(folder)?, name, bytes)
}
