//! Keeps a run that is slower on purpose from being repeated for ever.
//!
//! Control boots, exact runs and trials end only when their result is stored. So each first leaves
//! a mark in the state, which storing the result removes. While a mark is there, or none can be
//! made, runs are ordinary ones.

use crate::host::root::Root;
use crate::logging::OrLog;
use crate::plan::path::FilePath;
use crate::store::{STATE, Workload};
use crate::sys::fiemap;
use crate::units::{Bytes, PageRange, Pages};
use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{AtFlags, Mode, OFlags, fstatfs, openat, unlinkat};
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;

const MAX_FSTAB_SIZE: Bytes = Bytes::mib(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Permit {
    #[default]
    Unasked,
    /// The state cannot be written this early in a boot, so ask again once it can.
    Provisional,
    Granted,
    Refused,
}

/// Makes the mark, or says why the run must be an ordinary one.
pub(crate) fn request(root: &Root, workload: &Workload, is_early: bool) -> Result<Permit> {
    ensure!(!is_marked(root, workload), "the last attempt did not store its result");
    let mark = match create_mark(root, workload) {
        Err(error)
            if is_early
                && matches!(error.kind(), ErrorKind::ReadOnlyFilesystem | ErrorKind::NotFound)
                && !stays_read_only(root) =>
        {
            return Ok(Permit::Provisional);
        }
        created => created.with_context(|| format!("{STATE} cannot be written"))?,
    };
    if is_in_memory(&mark) {
        remove_mark(root, workload);
        bail!("what is written to {STATE} is lost at shutdown");
    }
    Ok(Permit::Granted)
}

pub(crate) fn is_marked(root: &Root, workload: &Workload) -> bool {
    root.exists(&workload.slow_mark())
}

/// Call it once all that a run has learned is stored.
pub(crate) fn remove_mark(root: &Root, workload: &Workload) {
    if is_marked(root, workload) {
        let remove = |(dir, name): (File, String)| Ok(unlinkat(dir, name, AtFlags::empty())?);
        place(root, workload).and_then(remove).or_log("remove the mark of a slow run");
    }
}

/// It is empty, so a full disk takes it too.
fn create_mark(root: &Root, workload: &Workload) -> io::Result<File> {
    let (dir, name) = place(root, workload)?;
    let flags = OFlags::RDONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    Ok(openat(dir, name, flags, Mode::RUSR | Mode::WUSR)?.into())
}

fn place(root: &Root, workload: &Workload) -> io::Result<(File, String)> {
    let path = workload.slow_mark();
    let (dir, name) = path.rsplit_once('/').ok_or(ErrorKind::InvalidInput)?;
    Ok((root.open_inside(dir, OFlags::PATH | OFlags::DIRECTORY)?, name.into()))
}

/// Whether it is on an overlay whose upper layer is a tmpfs, which has no disk addresses to give.
fn is_in_memory(file: &File) -> bool {
    const OVERLAY_MAGIC: i128 = 0x794c_7630;
    fstatfs(file).is_ok_and(|status| i128::from(status.f_type) == OVERLAY_MAGIC)
        && fiemap::extents(file.as_fd(), PageRange::up_to(Pages::ONE)).is_err()
}

/// Whether fstab mounts the state's file system read-only.
fn stays_read_only(root: &Root) -> bool {
    let fstab = root.read("/etc/fstab", MAX_FSTAB_SIZE).ok().flatten().unwrap_or_default();
    is_read_only_in(&String::from_utf8_lossy(&fstab))
}

fn is_read_only_in(fstab: &str) -> bool {
    let state = FilePath::new(STATE.as_bytes());
    let entries = fstab.lines().filter_map(|line| {
        let [source, point, _, options, ..] = line.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let holds_state = !source.starts_with('#') && state.as_ref()?.is_under(point);
        holds_state.then_some((point.len(), options))
    });
    entries.max().is_some_and(|(_, options)| options.split(',').any(|option| option == "ro"))
}

#[cfg(test)]
mod tests {
    use super::is_read_only_in;

    #[test]
    fn the_entry_that_holds_the_state_decides() {
        assert!(is_read_only_in("/dev/a / ext4 noatime,ro 0 1\r\n/dev/b /home ext4 rw"));
        assert!(!is_read_only_in("/dev/a / ext4 ro\n/dev/b /var/ ext4 defaults"));
        assert!(!is_read_only_in("/dev/a / ext4 errors=remount-ro\n#/dev/b /var ext4 ro"));
        assert!(!is_read_only_in("/dev/b /var/li ext4 ro\n/swap none swap ro"));
    }
}
