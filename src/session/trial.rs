//! A boot that leaves doubtful pages out, with the kernel's readahead turned down for a while.
//!
//! Three things put the readahead back: our own end, a watchdog process if we die or freeze, and
//! a note in the runtime directory for the next command if both are killed. A reboot does, too.

use super::Setup;
use crate::host::disk::Meter;
use crate::host::volume::Volumes;
use crate::plan::narrow::{self, TRIAL_READAHEAD_PAGES};
use crate::plan::pages::PAGE_BYTES;
use crate::plan::path::FilePath;
use crate::replay::Replay;
use crate::sync::lock;
use crate::sys::process::Watchdog;
use rustix::fs::OFlags;
use serde::{Deserialize, Serialize};
use std::fs;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub const CHECK_PERIOD: Duration = Duration::from_millis(100);
const LONGEST_S: i64 = 120;
const NOTE: &str = "readahead-to-restore";

/// When a trial must end.
#[derive(Clone, Serialize, Deserialize)]
pub struct Terms {
    mount_point: FilePath,
    /// The boot is past the last page that was left out.
    until_ms: u64,
    /// The disk's request count shows that the boot is reading something unforeseen page by page.
    most_requests: u64,
}

pub struct Trial {
    terms: Terms,
    meter: Meter,
    note: PathBuf,
    watchdog: Option<Watchdog>,
}

impl Trial {
    /// Begins one if the plan allows it and a disk stands to gain. Call it before replay starts.
    pub fn arrange(setup: &Setup, volumes: &Volumes, replay: &Replay) -> Option<Self> {
        let shared = &replay.shared;
        let allowance_s = f64::from(shared.plan.next_boot.trial_budget) / 1e3;
        let jobs = if allowance_s > 0.0 { replay.jobs(volumes) } else { Vec::new() };
        jobs.into_iter().find_map(|job| {
            let volume = &job.files.first()?.1;
            // btrfs has a readahead setting of its own.
            let on_device =
                job.files.iter().filter(|(_, on)| on.number == volume.number && on.kind != "btrfs");
            let wanted: Vec<_> = on_device.map(|(at, _)| (*at, &shared.wanted[*at])).collect();
            let chosen = narrow::trial(&shared.plan, &wanted, &job.strategy.model, allowance_s)?;
            let planned: usize = wanted.iter().map(|(_, pages)| pages.runs().count()).sum();
            let left_out: u64 = chosen.iter().map(|(_, pages)| pages.count()).sum();
            let requests = volume.device.as_ref()?.disk.meter(&setup.host.kernel)?.read()?.requests;
            let terms = Terms {
                mount_point: volume.point.clone(),
                until_ms: shared.plan.length_ms() * 3 / 2,
                most_requests: requests + 2 * planned as u64 + left_out,
            };
            let trial = Self::begin(setup, volumes, terms)?;
            log::debug!("{left_out} pages are left out of this replay, to narrow the plan");
            let mut stats = lock(&shared.stats);
            for (index, pages) in chosen {
                stats.entry(&shared.plan.files[index].path).left_out = pages;
            }
            Some(trial)
        })
    }

    pub fn begin(setup: &Setup, volumes: &Volumes, terms: Terms) -> Option<Self> {
        let kernel = &setup.host.kernel;
        let device = volumes.holding(&terms.mount_point)?.device.as_ref()?;
        let path = format!("{}/read_ahead_kb", device.queue);
        let (file, usual) = (kernel.sys.open(&path, OFlags::RDWR).ok()?, kernel.sys.text(&path)?);
        let (meter, note) = (device.disk.meter(kernel)?, setup.runtime_dir.join(NOTE));
        let lowered = lowered();
        // Another instance's trial is under way, and only it knows what to put back.
        if usual == lowered.trim_end() {
            return None;
        }
        let watchdog = Watchdog::new(file.as_fd(), Some(LONGEST_S), || {
            let mut now = [0; 32];
            if file.read_at(&mut now, 0).is_ok_and(|length| now[..length] == *lowered.as_bytes()) {
                file.write_all_at(usual.as_bytes(), 0).ok();
            }
        });
        let trial = Self { terms, meter, note, watchdog: Some(watchdog.ok()?) };
        fs::write(&trial.note, format!("{usual} {path}")).ok()?;
        file.write_all_at(lowered.as_bytes(), 0).ok()?;
        Some(trial)
    }

    pub fn is_over(&self, progress_ms: u64) -> bool {
        progress_ms > self.terms.until_ms
            || self.meter.read().is_none_or(|now| now.requests > self.terms.most_requests)
    }

    pub fn end(self) -> Terms {
        self.terms.clone()
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        self.watchdog = None;
        self.note.parent().map(undo_leftover);
    }
}

/// Puts the readahead back if a trial was killed before it could.
pub fn undo_leftover(runtime_dir: &Path) {
    let note = runtime_dir.join(NOTE);
    if let Some((usual, path)) = fs::read_to_string(&note).unwrap_or_default().split_once(' ') {
        let path = Path::new("/sys").join(path);
        if path.ends_with("read_ahead_kb")
            && fs::read_to_string(&path).is_ok_and(|now| now == lowered())
        {
            fs::write(path, usual).ok();
        }
        fs::remove_file(note).ok();
    }
}

/// As sysfs shows it.
fn lowered() -> String {
    let bytes = (TRIAL_READAHEAD_PAGES * PAGE_BYTES).max(rustix::param::page_size() as u64);
    format!("{}\n", bytes / 1024)
}
