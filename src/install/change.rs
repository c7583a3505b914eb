//! Changes to files that can be listed beforehand and undone afterwards.

use anyhow::{Context, Result};
use engine::store::atomic::{self, NewEntry};
use linux::files::root::Root;
use linux::logging::OrLog;
use rustix::fs::Mode;
use std::borrow::Cow;
use std::io::{self, ErrorKind};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// What is at a path.
#[derive(PartialEq)]
pub(crate) enum PathContent {
    Absent,
    File { bytes: Cow<'static, [u8]>, mode: u32 },
    Symlink(PathBuf),
}

impl PathContent {
    fn read(root: &Root, path: &Path) -> io::Result<Self> {
        let metadata = match root.symlink_metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::Absent),
            metadata => metadata?,
        };
        if metadata.is_symlink() {
            Ok(Self::Symlink(root.read_link(path)?))
        } else if metadata.is_file() {
            let mode = metadata.permissions().mode() & 0o7777;
            Ok(Self::File { bytes: root.read_file(path)?.into(), mode })
        } else {
            Err(io::Error::other("something that is not a file is in the way"))
        }
    }

    /// Replaces by renaming: a running binary cannot be written, and no boot may see half a file.
    fn write(&self, root: &Root, path: &Path) -> io::Result<()> {
        let entry = match self {
            Self::Absent => return root.remove_file(path),
            Self::File { bytes, mode } => {
                NewEntry::File { bytes, mode: Some(Mode::from_raw_mode(*mode)) }
            }
            Self::Symlink(target) => NewEntry::Symlink(target),
        };
        let (dir, name) = root.open_parent(path)?;
        atomic::replace_entry(&dir, name, entry)
    }
}

/// A path, and what is to be there.
pub(crate) struct FileChange {
    pub path: PathBuf,
    content: PathContent,
}

impl FileChange {
    pub(crate) fn write(
        path: impl Into<PathBuf>,
        bytes: impl Into<Cow<'static, [u8]>>,
        mode: u32,
    ) -> Self {
        Self { path: path.into(), content: PathContent::File { bytes: bytes.into(), mode } }
    }

    pub(crate) fn symlink(path: impl Into<PathBuf>, target: &str) -> Self {
        Self { path: path.into(), content: PathContent::Symlink(target.into()) }
    }

    pub(crate) fn remove(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), content: PathContent::Absent }
    }

    pub(crate) fn is_done(&self, root: &Root) -> bool {
        PathContent::read(root, &self.path).is_ok_and(|found| found == self.content)
    }

    /// Applies the change with no way to undo it. The file's directory must exist.
    pub(crate) fn apply(&self, root: &Root) -> io::Result<()> {
        self.content.write(root, &self.path)
    }

    pub(crate) fn verb(&self) -> &'static str {
        match self.content {
            PathContent::Absent => "remove",
            PathContent::File { .. } => "write",
            PathContent::Symlink(_) => "link",
        }
    }
}

/// Applies changes, and remembers what was there before each.
#[derive(Default)]
pub(crate) struct UndoLog {
    replaced: Vec<(PathBuf, PathContent)>,
    created_dirs: Vec<PathBuf>,
}

impl UndoLog {
    pub(crate) fn apply(&mut self, root: &Root, change: &FileChange) -> Result<()> {
        self.replace(root, change).with_context(|| {
            format!("cannot {} {}", change.verb(), root.outside(&change.path).display())
        })
    }

    fn replace(&mut self, root: &Root, change: &FileChange) -> io::Result<()> {
        let path = &change.path;
        let before = PathContent::read(root, path)?;
        if let Some(dir) = path.parent() {
            root.create_dir_all(dir, &mut self.created_dirs)?;
        }
        let written = change.apply(root);
        // If only the final sync failed, the file has been replaced all the same.
        if written.is_ok() || change.is_done(root) {
            self.replaced.push((path.into(), before));
        }
        written
    }

    /// Saves the present state of a file that other code is about to write.
    pub(crate) fn remember(&mut self, root: &Root, path: &Path) -> io::Result<()> {
        let missing =
            path.ancestors().skip(1).take_while(|dir| root.symlink_metadata(dir).is_err());
        let mut missing: Vec<_> = missing.map(PathBuf::from).collect();
        missing.retain(|dir| !self.created_dirs.contains(dir));
        self.created_dirs.extend(missing.into_iter().rev());
        self.replaced.push((path.into(), PathContent::read(root, path)?));
        Ok(())
    }

    /// Restores all that it can, and reports the first failure.
    pub(crate) fn undo(self, root: &Root) -> Result<()> {
        let mut result = Ok(());
        for (path, before) in self.replaced.iter().rev() {
            if PathContent::read(root, path).is_ok_and(|now| now == *before) {
                continue;
            }
            let restored = before
                .write(root, path)
                .with_context(|| format!("cannot restore {}", root.outside(path).display()));
            result = result.and(restored);
        }
        for dir in self.created_dirs.iter().rev().filter(|dir| root.symlink_metadata(dir).is_ok()) {
            root.remove_dir(dir).or_log(format_args!("remove {}", dir.display()));
        }
        result
    }
}
