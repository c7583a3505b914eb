//! Reads and writes the files that bootprefetch keeps: plans, traces and the history.
//!
//! A boot reads these files as root, perhaps after a power cut, an upgrade or a rollback. So each
//! has an `envelope` with a checksum and a version, is decoded within a memory limit (`metered`),
//! and is replaced atomically by a `writer` that holds a lock. A damaged file is started afresh. A
//! file from a newer release is never overwritten, and `older` converts those of earlier releases.

pub mod atomic;
pub mod envelope;
mod formats;
pub mod kinds;
mod metered;
mod older;
mod writer;

pub use older::OpenOrder;
pub use writer::Writer;
pub use writer::is_being_reordered;

use crate::workload::Workload;
use anyhow::{Context, Result};
use envelope::{Format, Refusal, unseal};
use linux::files::root::{Root, open_regular, read_whole};
use linux::fs::{NFS_MAGIC, is_one_of};
use linux::logging::OrLog;
use model::plan::Plan;
use model::plan::cost::KnownDisk;
use model::plan::pages::PageSet;
use model::units::Bytes;
use rustix::fs::{Mode, OFlags, fstatfs};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::path::Path;

pub const BINARY: &str = "/usr/bin/bootprefetch";
/// The small program that the units run, and that the hooks copy into the initramfs.
pub const BOOT_PROGRAM: &str = "/usr/libexec/bootprefetch/bootprefetch";
/// The name of the file, at the top of a mount, that holds a copy of the pages that `reorder` has
/// moved but not yet checked.
pub const SPARE_COPY: &str = "bootprefetch-rescue";
pub const STATE: &str = "/var/lib/bootprefetch";
/// The root file system's part of the plan. It is used when the state directory is on a file system
/// that is mounted later.
pub const EARLY_PLAN: &str = "/etc/bootprefetch/early.plan";
pub const VENDOR_PLAN: &str = "/usr/lib/bootprefetch/boot.plan";
/// What the bake of an image has measured.
pub const ESTIMATE: &str = "/var/lib/bootprefetch/boot.estimate";
pub const MACHINE: &str = "/var/lib/bootprefetch/machine";
pub const REGIONS: &str = "/var/lib/bootprefetch/regions";
pub const COMMANDS: &str = "/var/lib/bootprefetch/run";
pub const APPS: &str = "/var/lib/bootprefetch/apps";
pub const CATALOGUE: &str = "/var/lib/bootprefetch/apps.catalogue";
pub const OPENS: &str = "/var/lib/bootprefetch/apps.opens";
pub const MAX_FILE_SIZE: Bytes = Bytes::mib(128);

/// What has been found out about this machine, for every workload alike.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct MachineFacts {
    pub disks: Vec<KnownDisk>,
    /// The kernel on which the use probe was tested, and whether it passed.
    pub probe_test: Option<(String, bool)>,
}

/// Where `reorder` has laid pages out, by file system. It is only a hint.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Regions {
    /// The pages of the device that have been filled in order of use.
    pub pages: BTreeMap<u64, PageSet>,
    /// The file systems on which a run has begun and not finished.
    pub unfinished: BTreeSet<u64>,
}

/// None if there is no such file. An error names the file, and carries a [`Refusal`].
pub fn load<T: Format>(root: &Root, path: &str) -> Result<Option<T>> {
    let file = match root.open_regular(path) {
        Err(error) if is_refusal_of_server(root, &error) => Ok(None),
        opened => opened.map_err(Refusal::Unreadable),
    };
    let value = file.and_then(|file| file.map(read).transpose());
    value.with_context(|| root.outside(path).display().to_string())
}

/// Whether an NFS server keeps the state even from root, as `root_squash` does. Such a client has no
/// state of its own, and goes by the vendor's plan.
pub fn is_squashed(root: &Root) -> bool {
    root.open_regular(MACHINE).is_err_and(|error| is_refusal_of_server(root, &error))
}

fn is_refusal_of_server(root: &Root, error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::PermissionDenied
        && rustix::process::geteuid().is_root()
        && fstatfs(root).is_ok_and(|status| is_one_of(&status, &[NFS_MAGIC]))
}

/// Loads a file that only gives hints. Any error is treated as if the file were absent.
pub fn load_or_default<T: Format + Default>(root: &Root, path: &str) -> T {
    load(root, path).or_log("load a hint").flatten().unwrap_or_default()
}

/// As `load`, for a path of the caller's, which must exist.
pub fn load_path<T: Format>(path: &Path) -> Result<T> {
    let open = |flags| Ok(rustix::fs::open(path, flags | OFlags::CLOEXEC, Mode::empty())?.into());
    let value = open_regular(open).map_err(Refusal::Unreadable).and_then(read);
    value.with_context(|| path.display().to_string())
}

/// Loads a file, or logs that it is damaged and returns the default. A file that may be intact but
/// cannot be read is an error.
pub fn load_or_restart<T: Format + Default>(root: &Root, path: &str) -> Result<T> {
    match load(root, path) {
        Err(error) if !error.downcast_ref().is_some_and(Refusal::may_be_sound) => {
            log::warn!("{error:#}; it is begun anew");
            Ok(T::default())
        }
        loaded => Ok(loaded?.unwrap_or_default()),
    }
}

/// Fails if the file is a later release's, and so not ours to replace or remove.
pub(crate) fn refuse_newer<T: Format>(root: &Root, path: &str) -> Result<()> {
    if let Ok(Some(file)) = root.open_regular(path)
        && let Some(refusal) = envelope::newer::<T>(file)
    {
        return Err(refusal).context(root.outside(path).display().to_string());
    }
    Ok(())
}

fn read<T: Format>(file: File) -> Result<T, Refusal> {
    match read_whole(&file, MAX_FILE_SIZE) {
        Ok(bytes) => unseal(&bytes),
        Err(error) if error.kind() == io::ErrorKind::FileTooLarge => {
            Err(envelope::newer::<T>(file).unwrap_or(Refusal::Unreadable(error)))
        }
        Err(error) => Err(Refusal::Unreadable(error)),
    }
}

/// The names of the plans that `run` and captures have made.
pub fn named_plans(root: &Root) -> Vec<String> {
    let files = root.names(COMMANDS).into_iter();
    files.filter_map(|file| Some(file.strip_suffix(".plan")?.to_owned())).collect()
}

/// The plan that a replay would use, and the file that it is from.
pub fn load_plan(root: &Root, workload: &Workload) -> Result<Option<(Plan, String)>> {
    let own = workload.plan();
    let fallbacks = if workload.policy().is_boot { &[EARLY_PLAN, VENDOR_PLAN][..] } else { &[] };
    for path in std::iter::once(own.as_str()).chain(fallbacks.iter().copied()) {
        if let Some(plan) = load(root, path)? {
            return Ok(Some((plan, path.to_owned())));
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests;
