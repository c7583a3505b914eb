//! The file operations of `std::fs`, for paths inside a [`Root`].
//!
//! An image's absolute symlinks must not lead to the host's files. So the kernel resolves every
//! path, by `openat2` with `RESOLVE_IN_ROOT`, and changes are made relative to a directory that
//! was opened that way. Nothing here needs `/proc`, which a bare chroot lacks.

use super::root::{Root, read_whole};
use anyhow::{Context, Result};
use model::units::Bytes;
use rustix::fs::{AtFlags, Dir, MemfdFlags, Mode, OFlags, memfd_create};
use rustix::fs::{mkdirat, openat, readlinkat, unlinkat};
use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

/// The largest file that we read whole is a unified kernel image, which this limit allows for.
pub(super) const MAX_FILE_SIZE: Bytes = Bytes::mib(1024);
/// The oldest Linux that bootprefetch runs on. It has `openat2` (5.6) and `close_range` (5.9).
pub const MIN_KERNEL: &str = "5.9";

impl Root {
    /// Fails if the kernel is too old for `openat2`, or a seccomp filter forbids it.
    pub fn try_openat2(&self) -> io::Result<()> {
        self.open_inside("/", OFlags::PATH)?;
        Ok(())
    }

    /// Without `openat2` every file would seem to be missing, so a command checks this first.
    pub fn require_openat2(&self) -> Result<()> {
        self.try_openat2().with_context(|| {
            format!(
                "this needs Linux {MIN_KERNEL} or later with openat2 allowed, and it is refused"
            )
        })
    }

    /// Whether `path` is a regular file, or a symlink to one.
    pub fn is_file(&self, path: impl AsRef<Path>) -> bool {
        let metadata = self.open_inside(path, OFlags::PATH).and_then(|file| file.metadata());
        metadata.is_ok_and(|metadata| metadata.is_file())
    }

    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        self.open_inside(path, OFlags::PATH | OFlags::NOFOLLOW)?.metadata()
    }

    pub fn read_file(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        read_whole(&self.open_file(path)?, MAX_FILE_SIZE)
    }

    pub fn open_file(&self, path: impl AsRef<Path>) -> io::Result<File> {
        self.open_inside(path, OFlags::RDONLY)
    }

    /// Creates a nameless file in /var/tmp, or in memory if /var/tmp does not support that.
    pub fn temporary_file(&self) -> io::Result<File> {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let on_disk = self
            .open_dir("/var/tmp".as_ref())
            .and_then(|dir| Ok(openat(dir, ".", flags, Mode::RUSR)?));
        on_disk.map(File::from).or_else(|_| memory_file())
    }

    pub fn read_link(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        let link = self.open_inside(path, OFlags::PATH | OFlags::NOFOLLOW)?;
        let target = readlinkat(&link, "", Vec::new())?;
        Ok(OsString::from_vec(target.into_bytes()).into())
    }

    /// The paths in a directory, sorted; none if it cannot be read.
    pub fn list(&self, dir: impl AsRef<Path>) -> Vec<PathBuf> {
        self.read_dir(dir.as_ref()).unwrap_or_default()
    }

    fn read_dir(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        let mut paths = Vec::new();
        for entry in Dir::new(self.open_dir(dir)?)? {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." {
                paths.push(dir.join(name));
            }
        }
        paths.sort();
        Ok(paths)
    }

    fn open_dir(&self, dir: &Path) -> io::Result<File> {
        self.open_inside(dir, OFlags::RDONLY | OFlags::DIRECTORY)
    }

    /// The directory that holds `path`, and the name in it, as the `*at` system calls take them.
    pub fn open_parent<'a>(&self, path: &'a Path) -> io::Result<(File, &'a OsStr)> {
        let (Some(dir), Some(name)) = (path.parent(), path.file_name()) else {
            return Err(ErrorKind::InvalidInput.into());
        };
        Ok((self.open_dir(dir)?, name))
    }

    /// Adds each directory that it creates to `created`, also if it fails later.
    pub fn create_dir_all(&self, dir: &Path, created: &mut Vec<PathBuf>) -> io::Result<()> {
        match self.open_dir(dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error),
            Ok(_) => return Ok(()),
        }
        let parent = dir.parent().ok_or(ErrorKind::NotFound)?;
        self.create_dir_all(parent, created)?;
        if let Ok(target) = self.read_link(dir) {
            // The symlink dangles, so its target is what is missing. A loop of symlinks does not
            // recurse for ever, because opening it fails with ELOOP.
            return self.create_dir_all(&parent.join(target), created);
        }
        // A symlink's target may go through `..`, which exists as soon as its parent does.
        if let Some(name) = dir.file_name()
            && !self.exists(dir)
        {
            mkdirat(self.open_dir(parent)?, name, Mode::from_raw_mode(0o755))?;
            created.push(dir.to_owned());
        }
        Ok(())
    }

    pub fn remove_file(&self, path: &Path) -> io::Result<()> {
        let (dir, name) = self.open_parent(path)?;
        Ok(unlinkat(dir, name, AtFlags::empty())?)
    }

    pub fn remove_dir(&self, path: &Path) -> io::Result<()> {
        let (dir, name) = self.open_parent(path)?;
        Ok(unlinkat(dir, name, AtFlags::REMOVEDIR)?)
    }

    /// Removes a file, or a directory with all that is in it. A symlink is removed, not followed.
    pub fn remove_all(&self, path: &Path) -> io::Result<()> {
        if !self.symlink_metadata(path)?.is_dir() {
            return self.remove_file(path);
        }
        for child in self.read_dir(path)? {
            match self.remove_all(&child) {
                // A process that is just ending may remove its own files at the same time.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                removed => removed?,
            }
        }
        self.remove_dir(path)
    }
}

pub(super) fn memory_file() -> io::Result<File> {
    Ok(memfd_create("bootprefetch", MemfdFlags::CLOEXEC)?.into())
}

#[cfg(test)]
mod tests {
    use super::MIN_KERNEL;

    #[test]
    fn the_readme_names_the_same_oldest_kernel() {
        let words: Vec<_> = include_str!("../../../../README.md").split_whitespace().collect();
        assert!(words.join(" ").contains(&format!("Linux {MIN_KERNEL} or later")));
    }
}
