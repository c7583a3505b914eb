//! Disk images: it lets any command work on one, and `bake` learns a plan for one.
//!
//! A command never writes to the user's `file`. It works on a nameless `raw` copy, and the blocks
//! that differ are written back once it has succeeded. `partitions` and `lvm` find the file systems
//! in the copy, and `tree` mounts them as the image's own fstab would.
//!
//! The builder's kernel needs only loop devices and the root's file system. It never sees the
//! image's partition table or volume group, which may have the same names as its own. The mounts are
//! in a namespace of our own, so nothing is left behind however we end.

pub(crate) mod bake;
mod fat;
mod file;
mod lvm;
mod partitions;
mod raw;
mod tree;

use anyhow::{Context, Result, anyhow, bail};
use file::ImageFile;
use std::path::Path;
use std::process::{Command, Stdio};
use tree::{MountedImage, Scratch};

/// What a command does to the system that it works on.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Read,
    /// It may write, as a dry run that is to meet the real one's errors does, but nothing is kept.
    Try,
    Write,
}

/// Calls `work` with a directory that has the system in the image at `path`.
pub(crate) fn with_root<T>(
    path: &Path,
    runtime_dir: &Path,
    access: Access,
    work: impl FnOnce(&Path) -> Result<T>,
) -> Result<T> {
    let image = ImageFile::open(path, access != Access::Read)?;
    let scratch = Scratch::new(runtime_dir)?;
    let on_copy = || {
        // A journal that has to be replayed takes a copy, even for reading.
        if let Some(raw) = image.in_place()?.filter(|_| access == Access::Read)
            && let Ok(mounted) = MountedImage::of(&raw, &scratch)
        {
            return work(mounted.top());
        }
        let copy = image.copy()?;
        let result = copy.with_root(&scratch, |mounted| work(mounted.top()))?;
        if access == Access::Write {
            image.write_back(&copy)?;
        }
        Ok(result)
    };
    on_copy().map_err(|error| anyhow!("{}: {}", path.display(), scratch.describe(&error, path)))
}

/// Returns what the command printed. A failure carries its complaint.
fn run(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output =
        command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {name}"))?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr).replace('\n', " ");
        bail!("{}", complaint.trim().trim_end_matches('.'));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn is_installed(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|dir| dir.join(program).is_file())
}
