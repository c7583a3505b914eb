//! Changes to files that can be listed beforehand and taken back afterwards.

use super::tree::Tree;
use anyhow::{Context, Result};
use std::borrow::Cow;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

#[derive(PartialEq)]
pub enum Content {
    Absent,
    /// Bytes and mode.
    File(Cow<'static, [u8]>, u32),
    Link(PathBuf),
}

impl Content {
    fn read(path: &Path) -> io::Result<Self> {
        match path.symlink_metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::Absent),
            Err(error) => Err(error),
            Ok(found) if found.is_symlink() => fs::read_link(path).map(Self::Link),
            Ok(found) if found.is_file() => {
                Ok(Self::File(fs::read(path)?.into(), found.permissions().mode() & 0o7777))
            }
            Ok(_) => Err(io::Error::other("something that is not a file is in the way")),
        }
    }

    /// Replaces by renaming: a running binary cannot be written, and no boot may see half a file.
    fn write(&self, path: &Path) -> io::Result<()> {
        let draft = path.with_file_name(".bootprefetch-new");
        let _ = fs::remove_file(&draft);
        let written = match self {
            Self::Absent => return fs::remove_file(path),
            Self::Link(target) => symlink(target, &draft),
            Self::File(bytes, mode) => File::create_new(&draft).and_then(|mut file| {
                file.write_all(bytes)?;
                file.set_permissions(Permissions::from_mode(*mode))?;
                file.sync_all()
            }),
        };
        written.and_then(|()| fs::rename(&draft, path)).inspect_err(|_| {
            let _ = fs::remove_file(&draft);
        })
    }
}

pub struct Change {
    pub path: &'static str,
    content: Content,
}

impl Change {
    pub fn new(path: &'static str, content: Content) -> Self {
        Self { path, content }
    }

    pub fn is_done(&self, tree: &Tree) -> bool {
        Content::read(&tree.entry(self.path)).is_ok_and(|found| found == self.content)
    }

    pub fn verb(&self) -> &'static str {
        match self.content {
            Content::Absent => "remove",
            Content::File(..) => "write",
            Content::Link(_) => "link",
        }
    }
}

/// What was there before each change that has been made.
#[derive(Default)]
pub struct Journal {
    replaced: Vec<(PathBuf, Content)>,
    new_dirs: Vec<PathBuf>,
}

impl Journal {
    pub fn apply(&mut self, tree: &Tree, change: &Change) -> Result<()> {
        let path = tree.entry(change.path);
        self.replace(&path, &change.content)
            .with_context(|| format!("cannot {} {}", change.verb(), path.display()))
    }

    fn replace(&mut self, path: &Path, content: &Content) -> io::Result<()> {
        let before = Content::read(path)?;
        let missing: Vec<_> = path.ancestors().skip(1).take_while(|dir| !dir.exists()).collect();
        for dir in missing.into_iter().rev() {
            DirBuilder::new().mode(0o755).create(dir)?;
            self.new_dirs.push(dir.into());
        }
        content.write(path)?;
        self.replaced.push((path.into(), before));
        Ok(())
    }

    /// Puts back all that it can, and reports the first failure.
    pub fn undo(self) -> Result<()> {
        let mut outcome = Ok(());
        for (path, before) in self.replaced.iter().rev() {
            let restored = before.write(path);
            outcome =
                outcome.and(restored.with_context(|| format!("cannot restore {}", path.display())));
        }
        for dir in self.new_dirs.iter().rev() {
            let _ = fs::remove_dir(dir);
        }
        outcome
    }
}
