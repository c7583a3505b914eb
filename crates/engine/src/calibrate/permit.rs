//! Keeps a run that is slow on purpose from being repeated for ever.
//!
//! Control boots, exact runs and trials are asked for until their result has been stored. On a full
//! or read-only disk that never happens. So such a run must first create a mark file in the state
//! directory, and storing its result removes the mark. If a mark is already there, or none can be
//! created, the run is an ordinary one.

use crate::store::STATE;
use crate::workload::Workload;
use anyhow::{Context, Result, bail, ensure};
use linux::files::root::Root;
use linux::fs::{IN_MEMORY, OVERLAY_MAGIC, is_one_of};
use linux::logging::OrLog;
use linux::mounts::fstab::Fstab;
use linux::sys::fiemap;
use model::units::{PageRange, Pages};
use rustix::fs::{AtFlags, Mode, OFlags, fstatfs, openat, unlinkat};
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;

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
pub fn request(root: &Root, workload: &Workload, is_early: bool) -> Result<Permit> {
    ensure!(!is_marked(root, workload), "the last attempt did not store its result");
    let mark = match create_mark(root, workload) {
        Err(error) if is_early && may_pass(root, &error) => return Ok(Permit::Provisional),
        created => created.with_context(|| format!("{STATE} cannot be written"))?,
    };
    if is_in_memory(&mark) {
        remove_mark(root, workload);
        bail!("what is written to {STATE} is lost at shutdown");
    }
    // The mark must survive a power cut, but the run must not wait for the sync.
    let sync = move || mark.sync_all().or_log("write the mark of a slow run");
    std::thread::Builder::new().spawn(sync).or_log("start a thread");
    Ok(Permit::Granted)
}

/// Returns true if the error is likely to go away, because the boot is about to mount the state
/// directory or to make it writable.
fn may_pass(root: &Root, error: &io::Error) -> bool {
    let is_usual = match error.kind() {
        ErrorKind::NotFound => true,
        ErrorKind::ReadOnlyFilesystem => root.is_own(),
        _ => false,
    };
    is_usual && !Fstab::of(root).holding(STATE).is_some_and(|entry| entry.is_read_only())
}

pub fn is_marked(root: &Root, workload: &Workload) -> bool {
    root.exists(workload.slow_mark())
}

/// Call it once all that a run has learned is stored.
pub fn remove_mark(root: &Root, workload: &Workload) {
    if is_marked(root, workload) {
        let remove = |(dir, name): (File, String)| Ok(unlinkat(dir, name, AtFlags::empty())?);
        place(root, workload).and_then(remove).or_log("remove the mark of a slow run");
    }
}

/// The mark is an empty file, so it can be created even on a full disk.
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

/// Returns true if the file is on a tmpfs, or on an overlay whose upper layer is a tmpfs. In the
/// second case, FIEMAP fails.
fn is_in_memory(file: &File) -> bool {
    fstatfs(file).is_ok_and(|status| {
        is_one_of(&status, &IN_MEMORY)
            || is_one_of(&status, &[OVERLAY_MAGIC])
                && fiemap::extents(file.as_fd(), PageRange::up_to(Pages::ONE)).is_err()
    })
}
