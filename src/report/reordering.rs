//! What `reorder` prints, and what `report` says of its gain and of the damage that it has met.

use super::schema::{JsonPath, Report, SkippedFile};
use super::words::{count, duration, size};
use crate::reorder::{ReorderOptions, VolumeResult, damage};
use linux::files::root::Root;
use model::units::{Bytes, Millis};
use serde::Serialize;
use std::collections::BTreeMap;
use std::io::{self, Write};

const MAX_FILES_NAMED: usize = 3;

#[derive(Serialize)]
pub(crate) struct ReorderReport {
    file_systems: Vec<ReorderedFileSystem>,
}

#[derive(Serialize)]
struct ReorderedFileSystem {
    mount_point: JsonPath,
    outcome: ReorderResult,
    jumps_before: u64,
    jumps_after: u64,
    bytes_to_move: Bytes,
    moved_bytes: Bytes,
    extra_bytes: Bytes,
    estimated_gain_ms: Millis,
    left: Vec<SkippedFile>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum ReorderResult {
    InOrder,
    Declined,
    WouldMove,
    Moved,
}

/// The sentence that `report` and `doctor` share.
pub(crate) fn layout_advice(gain: Millis) -> String {
    format!(
        "`reorder` would save an estimated {} more; `bootprefetch install --reorder` turns it on for good.",
        duration(gain)
    )
}

impl Report {
    pub(crate) fn add_layout_advice(&mut self, gain: Option<Millis>) {
        self.reorder_gain_ms = gain;
        self.summary.details.extend(gain.map(layout_advice));
    }

    /// It goes into the opening lines, so that the text and the page have it too.
    pub(crate) fn add_damage(&mut self, root: &Root) {
        self.damage = damage::notices(root).iter().map(ToString::to_string).collect();
        let named = self.damage.iter().take(MAX_FILES_NAMED).map(|line| format!("FAULT: {line}"));
        let others = self.damage.len().saturating_sub(MAX_FILES_NAMED);
        let rest = format!("`bootprefetch doctor` names {}.", count(others, "other fault"));
        self.summary.details.splice(..0, named.chain((others > 0).then_some(rest)));
    }
}

impl ReorderReport {
    pub(crate) fn of(volumes: &[VolumeResult], options: ReorderOptions) -> Self {
        let file_systems = volumes.iter().map(|volume| ReorderedFileSystem::of(volume, options));
        Self { file_systems: file_systems.collect() }
    }

    pub(crate) fn write_text(&self, output: &mut dyn Write) -> io::Result<()> {
        if self.file_systems.is_empty() {
            writeln!(output, "The plans hold no pages, so there is nothing to move.")?;
        }
        for file_system in &self.file_systems {
            writeln!(output, "{}: {}", file_system.mount_point.0, file_system.summary())?;
            if file_system.extra_bytes > Bytes::ZERO
                && file_system.outcome != ReorderResult::Declined
            {
                let extra = size(file_system.extra_bytes);
                writeln!(
                    output,
                    "  Snapshots, reflinks or split extents keep old blocks: up to {extra} more in use."
                )?;
            }
            file_system.write_files_left(output)?;
        }
        Ok(())
    }
}

impl ReorderedFileSystem {
    fn of(volume: &VolumeResult, options: ReorderOptions) -> Self {
        let outcome = if volume.bytes_to_move == Bytes::ZERO {
            ReorderResult::InOrder
        } else if !volume.is_worthwhile && !options.force {
            ReorderResult::Declined
        } else if options.dry_run {
            ReorderResult::WouldMove
        } else {
            ReorderResult::Moved
        };
        let gain = Millis::from_f64((volume.now.seconds - volume.after.seconds) * 1e3);
        let left = volume.left.iter().map(|(path, reason)| SkippedFile {
            path: JsonPath(path.clone()),
            reason: reason.text(),
        });
        Self {
            mount_point: JsonPath(volume.mount_point.clone()),
            outcome,
            jumps_before: volume.now.jumps,
            jumps_after: volume.after.jumps,
            bytes_to_move: volume.bytes_to_move,
            moved_bytes: volume.moved_bytes,
            extra_bytes: volume.extra_bytes,
            estimated_gain_ms: gain,
            left: left.collect(),
        }
    }

    fn summary(&self) -> String {
        let (before, after) = (self.jumps_before, self.jumps_after);
        let gain = duration(self.estimated_gain_ms);
        let effect = format!("{before} jumps to {after}, for an estimated gain of {gain}");
        let (to_move, moved) = (size(self.bytes_to_move), size(self.moved_bytes));
        match self.outcome {
            ReorderResult::InOrder => format!("nothing to move; {before} jumps."),
            ReorderResult::Declined => format!(
                "not worth it, so nothing is moved. Moving {to_move} would take {effect}. \
                 --force overrides this."
            ),
            ReorderResult::WouldMove => format!("moving {to_move} would take {effect}."),
            ReorderResult::Moved => format!("moved and checked {moved}, from {effect}."),
        }
    }

    fn write_files_left(&self, output: &mut dyn Write) -> io::Result<()> {
        let mut by_reason: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for file in &self.left {
            by_reason.entry(file.reason).or_default().push(file.path.0.to_string());
        }
        for (reason, paths) in by_reason {
            let files = count(paths.len(), "file");
            let named = paths[..paths.len().min(MAX_FILES_NAMED)].join(", ");
            let more = if paths.len() > MAX_FILES_NAMED { ", ..." } else { "" };
            writeln!(output, "  Left in place, {reason}: {files} ({named}{more})")?;
        }
        Ok(())
    }
}
