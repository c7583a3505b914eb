//! A session in the form in which it passes to another process.
//!
//! A snapshot is never stored, so it has no migrations. If the initramfs holds a release with
//! another version of it, no hand-over takes place, and that release finishes the boot by itself.

use super::learn::LearnerState;
use crate::calibrate::run::RunState;
use crate::clock::Timeline;
use crate::replay::stats::ReplayStats;
use crate::settings::cmdline::Mode;
use crate::store::envelope::Format;
use crate::store::kinds::{self, StoredKind};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    pub(super) pid: i32,
    pub(super) mode: Mode,
    pub(super) timeline: Timeline,
    pub(super) stats: ReplayStats,
    pub(super) calibration: RunState,
    pub(super) learned: LearnerState,
}

impl Format for Snapshot {
    const KIND: StoredKind = kinds::SNAPSHOT;

    fn check(&self) -> Result<(), &'static str> {
        let Self { timeline, stats, learned, .. } = self;
        let is_valid = timeline.is_valid() && stats.is_valid() && learned.table.is_valid();
        if is_valid { Ok(()) } else { Err("its parts do not fit together") }
    }
}
