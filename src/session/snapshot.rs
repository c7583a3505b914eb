//! A session in the form in which it passes to another process.

use super::disks::DiskCounters;
use crate::calibrate::permit::Permit;
use crate::clock::Timeline;
use crate::history::Role;
use crate::plan::path::FilePath;
use crate::record::files::FileTable;
use crate::replay::stats::{GaugedDisks, ReplayStats};
use crate::settings::cmdline::Mode;
use crate::store::envelope::Format;
use crate::store::kinds::{self, StoredKind};
use crate::units::Millis;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    pub(super) pid: i32,
    pub(super) timeline: Timeline,
    pub(super) table: FileTable,
    pub(super) stats: ReplayStats,
    /// An earlier release says here that it had turned readahead down. We do not carry that on.
    pub(super) reserved: Option<(FilePath, Millis, u64)>,
    pub(super) mode: Mode,
    pub(super) role: Role,
    pub(super) disks: DiskCounters,
    /// The warnings so far.
    pub(super) notes: Vec<String>,
}

/// What passes beside the snapshot, as JSON, so that an older release can ignore it or leave it out.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SnapshotExtras {
    pub(super) gauged: GaugedDisks,
    pub(super) permit: Permit,
    /// Fault-around has been off since the session began.
    pub(super) is_exact: bool,
}

impl Format for Snapshot {
    const KIND: StoredKind = kinds::SNAPSHOT;

    fn check(&self) -> Result<(), &'static str> {
        let is_valid = self.timeline.is_valid() && self.table.is_valid() && self.stats.is_valid();
        if is_valid { Ok(()) } else { Err("its parts do not fit together") }
    }
}
