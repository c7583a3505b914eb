//! What `reorder` says of its work.

use super::schema::{Name, Skipped};
use super::words::{count, duration, size};
use crate::reorder::{Account, Options};
use serde::Serialize;
use std::collections::BTreeMap;
use std::io::{self, Write};

const FILES_NAMED: usize = 3;

#[derive(Serialize)]
pub struct Summary {
    file_systems: Vec<FileSystem>,
}

#[derive(Serialize)]
struct FileSystem {
    mount_point: Name,
    outcome: Outcome,
    jumps_before: u64,
    jumps_after: u64,
    bytes_to_move: u64,
    moved_bytes: u64,
    estimated_gain_ms: u32,
    left: Vec<Skipped>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Outcome {
    InOrder,
    Declined,
    WouldMove,
    Moved,
}

impl Summary {
    pub fn of(accounts: &[Account], options: Options) -> Self {
        let file_systems = accounts.iter().map(|account| FileSystem {
            mount_point: Name(account.mount_point.clone()),
            outcome: match account {
                Account { bytes_to_move: 0, .. } => Outcome::InOrder,
                Account { is_worthwhile: false, .. } if !options.force => Outcome::Declined,
                _ if options.dry_run => Outcome::WouldMove,
                _ => Outcome::Moved,
            },
            jumps_before: account.now.jumps,
            jumps_after: account.after.jumps,
            bytes_to_move: account.bytes_to_move,
            moved_bytes: account.moved_bytes,
            estimated_gain_ms: ((account.now.seconds - account.after.seconds) * 1e3) as u32,
            left: (account.left.iter())
                .map(|(path, reason)| Skipped { path: Name(path.clone()), reason: reason.text() })
                .collect(),
        });
        Self { file_systems: file_systems.collect() }
    }

    pub fn write_text(&self, output: &mut dyn Write) -> io::Result<()> {
        if self.file_systems.is_empty() {
            writeln!(output, "The plans hold no pages, so there is nothing to move.")?;
        }
        for at in &self.file_systems {
            let FileSystem { jumps_before: before, jumps_after: after, .. } = at;
            let (point, gain) = (&at.mount_point.0, duration(at.estimated_gain_ms));
            let effect = format!("{before} jumps to {after}, for an estimated gain of {gain}");
            let (wanted, moved) = (size(at.bytes_to_move), size(at.moved_bytes));
            match at.outcome {
                Outcome::InOrder => writeln!(output, "{point}: nothing to move; {before} jumps."),
                Outcome::Declined => writeln!(
                    output,
                    "{point}: not worth it, so nothing is moved. Moving {wanted} would take {effect}. --force overrides this."
                ),
                Outcome::WouldMove => {
                    writeln!(output, "{point}: moving {wanted} would take {effect}.")
                }
                Outcome::Moved => {
                    writeln!(output, "{point}: moved and checked {moved}, from {effect}.")
                }
            }?;
            let mut by_reason: BTreeMap<_, Vec<_>> = BTreeMap::new();
            at.left.iter().for_each(|file| {
                by_reason.entry(file.reason).or_default().push(file.path.0.to_string())
            });
            for (reason, paths) in by_reason {
                let (files, some) =
                    (count(paths.len(), "file"), paths[..paths.len().min(FILES_NAMED)].join(", "));
                let more = if paths.len() > FILES_NAMED { ", ..." } else { "" };
                writeln!(output, "  Left in place, {reason}: {files} ({some}{more})")?;
            }
        }
        Ok(())
    }
}
