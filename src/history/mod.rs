//! How past boots went: what `report` shows, and what the next boot's orders follow from.

pub mod evidence;
pub mod score;
pub mod synthetic;

use crate::plan::cost::Model;
use crate::plan::path::FilePath;
use serde::{Deserialize, Serialize};
use std::ops::AddAssign;

const BOOTS_KEPT: usize = 40;
/// Boots without prefetch are rare, so this many outlive the others.
const BASELINES_KEPT: usize = 5;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    /// Oldest first.
    pub boots: Vec<Outcome>,
    /// More about the last boot.
    pub detail: Detail,
    /// Control boots that `compare` asked for, and that have not happened yet.
    pub controls_wanted: u8,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    /// Counts from 1.
    pub number: u64,
    /// By the machine's clock, which may be wrong: for display only.
    pub unix_time: u64,
    pub kernel: String,
    pub system: System,
    pub role: Role,
    /// It had orders not to hold the boot.
    pub unheld: bool,
    pub files_opened: u32,
    pub engine: EngineKind,
    pub probe: ProbeKind,
    pub timing: Timing,
    pub phases: Vec<PhaseOutcome>,
    pub disks: Vec<DiskOutcome>,
}

/// Digests of what a boot's time depends on, beside its kernel and its files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct System {
    pub root_disk: u64,
    pub settings: u64,
}

/// What bootprefetch did in a boot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// There was no plan yet.
    Learning,
    /// It was asked to replay nothing.
    Control,
    Replay,
    /// It left pages out to narrow the plan, and so gave up part of its gain.
    Trial,
    /// It replayed nothing, because replay had been making boots slower.
    StoodDown,
    /// Its plan turned up when the boot was under way.
    LatePlan,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum EngineKind {
    #[default]
    None,
    IoUring,
    Fadvise,
}

/// How used pages were told from those that were only in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ProbeKind {
    PageFlags,
    Mincore,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Timing {
    /// From the start until the boot had done nearly all of its reading.
    pub total_ms: u32,
    /// Of that, long stretches with nothing read: prompts, and waits for a network or a device.
    pub idle_ms: u32,
    /// Of that, time held by us or with the CPUs idle and waiting for a recorded disk.
    pub stalled_ms: u32,
    /// Of that, time in which some task waited for I/O, where the kernel reports pressure.
    pub pressure_ms: Option<u32>,
    /// Of that, time in which a recorded disk was at work.
    pub disk_busy_ms: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PhaseOutcome {
    pub name: String,
    pub start_ms: u32,
    pub waited_ms: u32,
    pub tally: Tally,
}

/// Bytes. What was prefetched is `hit + wasted`, and `late` is part of `hit`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub hit: u64,
    pub late: u64,
    pub wasted: u64,
    pub missed: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DiskOutcome {
    pub name: String,
    pub mount_points: Vec<FilePath>,
    pub rotational: bool,
    pub strategy: Strategy,
    /// The kernel's counters over the recording, ours and everyone else's reads together.
    pub requests: u64,
    pub bytes: u64,
    pub busy_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Strategy {
    pub model: Model,
    pub basis: Basis,
    pub wait: Wait,
}

/// Where a disk's model came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Basis {
    Measured,
    /// From what the kernel says of the disk, which is often wrong.
    Assumed,
    Setting,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Wait {
    #[default]
    Auto,
    Always,
    Never,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Detail {
    /// Every file that was prefetched or used.
    pub files: Vec<(FilePath, Tally)>,
    pub skipped: Vec<(FilePath, Skip)>,
    pub timeline: Vec<Tick>,
    /// Why the boot did less than it might have.
    pub notes: Vec<String>,
}

/// Why a planned file was not loaded, or not all of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Skip {
    Gone,
    Symlink,
    NotRegular,
    Shorter,
    Unreadable,
}

/// Running totals at one point of a recording.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tick {
    pub ms: u32,
    pub stalled_ms: u32,
    pub pressure_ms: Option<u32>,
    pub disk_busy_ms: u32,
    pub read_bytes: u64,
}

impl History {
    pub fn next_number(&self) -> u64 {
        self.boots.last().map_or(1, |last| last.number.saturating_add(1))
    }

    pub fn add(&mut self, outcome: Outcome, detail: Detail) {
        if outcome.role == Role::Control {
            self.controls_wanted = self.controls_wanted.saturating_sub(1);
        }
        self.boots.push(outcome);
        self.detail = detail;
        if self.boots.len() > BOOTS_KEPT {
            let baselines = self.boots.iter().filter(|boot| boot.role.is_baseline()).count();
            let spare = |boot: &Outcome| !boot.role.is_baseline() || baselines > BASELINES_KEPT;
            self.boots.remove(self.boots.iter().position(spare).unwrap_or(0));
        }
    }
}

impl Outcome {
    pub fn tally(&self) -> Tally {
        let mut total = Tally::default();
        self.phases.iter().for_each(|phase| total += phase.tally);
        total
    }
}

impl Role {
    pub fn is_baseline(self) -> bool {
        matches!(self, Self::Learning | Self::Control | Self::StoodDown)
    }
}

impl Timing {
    /// The figure by which boots are compared.
    pub fn active_ms(&self) -> u32 {
        self.total_ms.saturating_sub(self.idle_ms)
    }
}

impl Tally {
    pub fn prefetched(&self) -> u64 {
        self.hit.saturating_add(self.wasted)
    }

    pub fn used(&self) -> u64 {
        self.hit.saturating_add(self.missed)
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.hit = self.hit.saturating_add(other.hit);
        self.late = self.late.saturating_add(other.late);
        self.wasted = self.wasted.saturating_add(other.wasted);
        self.missed = self.missed.saturating_add(other.missed);
    }
}
