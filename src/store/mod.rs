//! The files that we keep: where they lie, and how they are read.

pub mod atomic;
pub mod envelope;
mod formats;
pub mod kinds;
mod metered;
mod older;
mod workload;
mod writer;

pub use workload::{Workload, plain_name};
pub use writer::Writer;

use crate::host::root::{Root, open_regular, read_whole};
use crate::plan::Plan;
use crate::plan::cost::KnownDisk;
use anyhow::{Context, Result};
use envelope::{Format, Refusal, unseal};
use rustix::fs::{Mode, OFlags};
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io;
use std::path::Path;

pub const BINARY: &str = "/usr/bin/bootprefetch";
pub const STATE: &str = "/var/lib/bootprefetch";
/// The root file system's part of the plan, for when the state's is mounted later.
pub const EARLY_PLAN: &str = "/etc/bootprefetch/early.plan";
pub const VENDOR_PLAN: &str = "/usr/lib/bootprefetch/boot.plan";
pub const MACHINE: &str = "/var/lib/bootprefetch/machine";
pub const REGIONS: &str = "/var/lib/bootprefetch/regions";
pub const COMMANDS: &str = "/var/lib/bootprefetch/run";
pub const APPS: &str = "/var/lib/bootprefetch/apps";
pub const CATALOGUE: &str = "/var/lib/bootprefetch/apps.catalogue";
pub const OPENS: &str = "/var/lib/bootprefetch/apps.opens";
pub const LARGEST_FILE: u64 = 128 << 20;

/// What has been found out about this machine, for every workload alike.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Machine {
    pub disks: Vec<KnownDisk>,
    /// The kernel on which the use probe was tested, and whether it passed.
    pub probe_test: Option<(String, bool)>,
}

/// None if there is no such file. An error names the file, and carries a [`Refusal`].
pub fn load<T: Format>(root: &Root, path: &str) -> Result<Option<T>> {
    let file = root.open_regular(path).map_err(Refusal::Unreadable);
    let value = file.and_then(|file| file.map(read).transpose());
    value.with_context(|| root.outside(path).display().to_string())
}

/// The same for a path of the caller's, which must exist.
pub fn load_path<T: Format>(path: &Path) -> Result<T> {
    let open = |flags| Ok(rustix::fs::open(path, flags | OFlags::CLOEXEC, Mode::empty())?.into());
    let value = open_regular(open).map_err(Refusal::Unreadable).and_then(read);
    value.with_context(|| path.display().to_string())
}

/// A damaged file is named in the log and begun anew. One in a newer format is an error.
pub fn load_or_restart<T: Format + Default>(root: &Root, path: &str) -> Result<T> {
    match load(root, path) {
        Err(error) if !matches!(error.downcast_ref(), Some(Refusal::Newer { .. })) => {
            log::warn!("{error:#}; it is begun anew");
            Ok(T::default())
        }
        loaded => Ok(loaded?.unwrap_or_default()),
    }
}

/// Fails if the file is a later release's, and so not ours to replace or remove.
pub fn refuse_newer<T: Format>(root: &Root, path: &str) -> Result<()> {
    let newer = root.open_regular(path).ok().flatten().and_then(envelope::newer::<T>);
    newer.map_or(Ok(()), Err).with_context(|| root.outside(path).display().to_string())
}

fn read<T: Format>(file: File) -> Result<T, Refusal> {
    match read_whole(&file, LARGEST_FILE) {
        Ok(bytes) => unseal(&bytes),
        Err(error) if error.kind() == io::ErrorKind::FileTooLarge => {
            Err(envelope::newer::<T>(file).unwrap_or(Refusal::Unreadable(error)))
        }
        Err(error) => Err(Refusal::Unreadable(error)),
    }
}

/// The plan that a replay would use, and the file that it is from.
pub fn load_plan(root: &Root, workload: &Workload) -> Result<Option<(Plan, String)>> {
    let own = workload.plan();
    let stand_ins = if *workload == Workload::Boot { &[EARLY_PLAN, VENDOR_PLAN][..] } else { &[] };
    for path in std::iter::once(own.as_str()).chain(stand_ins.iter().copied()) {
        if let Some(plan) = load(root, path)? {
            return Ok(Some((plan, path.to_owned())));
        }
    }
    Ok(None)
}
