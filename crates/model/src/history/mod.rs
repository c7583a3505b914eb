//! The history records how each of the last boots went.
//!
//! After a boot, `score` compares what replay loaded with what the boot used, and works out how
//! long the boot took. The result is an `Outcome`. Some boots replay nothing, such as the very
//! first one, and these are the *baselines*. `evidence` compares them with the boots that did
//! replay, and `verdict` claims no more from that than it supports. A clone of an image has
//! no baseline, and gets an `estimate` instead.
//!
//! `bootprefetch report` shows that comparison. The engine also acts on it: if replay has made
//! boots slower, it stops holding the boot, and then stops replaying.

pub mod estimate;
pub mod evidence;
pub mod score;
pub mod synthetic;
pub mod verdict;

use crate::plan::Skip;
use crate::plan::cost::{Model, Strategy};
use crate::plan::path::FilePath;
use crate::units::{Bytes, Millis};
use serde::{Deserialize, Serialize};
use std::ops::AddAssign;

const BOOTS_KEPT: usize = 40;
/// Boots without prefetch are rare, so this many of them are kept even when they are the oldest.
const BASELINES_KEPT: usize = 5;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    /// Oldest first.
    pub boots: Vec<Outcome>,
    /// Further figures, which are kept for the last boot only.
    pub detail: Detail,
    /// Control boots that `compare` asked for, and that have not happened yet.
    pub controls_wanted: u8,
    /// What the image's bake has measured. It is stored in a file of its own.
    #[serde(skip)]
    pub estimate: Option<estimate::Estimate>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    /// The boot's position among all recorded boots, counting from 1.
    pub number: u64,
    /// When the boot happened. The machine's clock may be wrong, so this is only for display.
    pub unix_time: u64,
    pub kernel: String,
    pub system: SystemId,
    pub role: Role,
    /// True if replay was not allowed to hold the boot (`ReplayMode::NoWait`).
    pub unheld: bool,
    pub files_opened: u32,
    pub engine: EngineKind,
    pub probe: ProbeKind,
    pub timing: Timing,
    pub phases: Vec<PhaseOutcome>,
    pub disks: Vec<DiskOutcome>,
    /// The bytes used up to the end of the boot. `files_opened` stops counting there too.
    pub bytes_used: Bytes,
    /// The model of the root disk after this boot. It is kept because one disk can change its
    /// speed, as a cloud volume does.
    pub root_model: Option<Model>,
    /// None if systemd did not say when its start-up ended.
    pub ending: Option<Ending>,
    /// The files opened during the whole recording, which goes on after the boot's end.
    pub files_recorded: u32,
    /// True if the kernel's fault-around was off in this boot, even if that did not improve the
    /// plan.
    pub was_exact: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ending {
    /// What `systemd-analyze` gives for the boot.
    pub systemd_ms: Millis,
    /// The boot's active time, extended until the reads that follow systemd's start-up have ceased.
    pub settled_ms: Millis,
    pub rule: EndRule,
}

/// The event that marks the end of a boot.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum EndRule {
    Startup,
    Desktop,
    EndUnit,
}

/// Digests of what a boot's time depends on, beside its kernel and its files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SystemId {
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
    /// The kernel's readahead was lowered, which cost part of the gain. Only histories of earlier
    /// releases have such boots.
    Trial,
    /// It replayed nothing, because replay had been making boots slower.
    StoodDown,
    /// The plan was on a file system that was mounted only when the boot was under way.
    LatePlan,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum EngineKind {
    #[default]
    None,
    IoUring,
    Fadvise,
}

/// The method by which pages that were used were told from pages that were merely in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ProbeKind {
    PageFlags,
    Mincore,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Timing {
    /// From the start until the boot's end.
    pub total_ms: Millis,
    /// The part of the total in which nothing was read for a long time: prompts, and waits for a
    /// network or a device.
    pub idle_ms: Millis,
    /// The part of the total in which we held the boot, or the CPUs were idle and waiting for a
    /// recorded disk.
    pub stalled_ms: Millis,
    /// The part of the total in which some task waited for I/O. None if the kernel does not report
    /// pressure.
    pub pressure_ms: Option<Millis>,
    /// The part of the total in which a recorded disk was busy.
    pub disk_busy_ms: Millis,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PhaseOutcome {
    pub name: String,
    pub start_ms: Millis,
    pub waited_ms: Millis,
    pub tally: Tally,
}

/// Compares what was loaded with what was used. `hit` was loaded and used, `wasted` was loaded and
/// not used, and `missed` was used but not loaded. `late` is the part of `hit` that arrived after
/// its first use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub hit: Bytes,
    pub late: Bytes,
    pub wasted: Bytes,
    pub missed: Bytes,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DiskOutcome {
    pub name: String,
    pub mount_points: Vec<FilePath>,
    pub rotational: bool,
    pub strategy: Strategy,
    /// The kernel's counters over the recording, ours and everyone else's reads together.
    pub requests: u64,
    pub bytes: Bytes,
    pub busy_ms: Millis,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Detail {
    /// Every file that was prefetched or used.
    pub files: Vec<(FilePath, Tally)>,
    pub skipped: Vec<(FilePath, Skip)>,
    pub timeline: Vec<Tick>,
    /// Messages for the user that say why bootprefetch did less than usual in this boot.
    pub notes: Vec<String>,
    /// None if an earlier release recorded the boot.
    pub needs: Option<Needs>,
    pub unserved: Vec<UnservedMount>,
}

/// A mount whose files are neither recorded nor replayed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UnservedMount {
    pub point: FilePath,
    /// The file system's type.
    pub kind: String,
    pub obstacle: Obstacle,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Obstacle {
    Remote,
    Fuse,
    OwnCache,
    UnknownType,
    Removable,
    ContainerRoot,
    Unreachable,
    /// This one is never stored. A history has it among its notes.
    NoCache,
}

/// Divides what a boot seemed to use into `needed` and `unsure`. A page fault maps the cached
/// neighbours of a page too, so a mapped page was not necessarily needed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Needs {
    /// Fault-around was off, so nothing is unsure.
    pub is_exact: bool,
    /// Read, or known to be touched through a mapping.
    pub needed: Bytes,
    /// Mapped, but perhaps only because a neighbour was touched.
    pub unsure: Bytes,
    /// Mapped along with a neighbour, though the plan knows that it is not needed. These bytes also
    /// count in `bridged`.
    pub beside: Bytes,
    /// The gaps between planned pages that replay read in order to save a request.
    pub bridged: Bytes,
}

/// Running totals at one point of a recording.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tick {
    pub ms: Millis,
    pub stalled_ms: Millis,
    pub pressure_ms: Option<Millis>,
    pub disk_busy_ms: Millis,
    pub read_bytes: Bytes,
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
            let may_go = |boot: &Outcome| !boot.role.is_baseline() || baselines > BASELINES_KEPT;
            self.boots.remove(self.boots.iter().position(may_go).unwrap_or(0));
        }
    }
}

impl Outcome {
    pub fn tally(&self) -> Tally {
        let mut total = Tally::default();
        for phase in &self.phases {
            total += phase.tally;
        }
        total
    }

    pub fn active_ms(&self) -> Millis {
        self.timing.active_ms()
    }

    /// The active time, including what services go on loading after systemd has started them.
    pub fn settled_ms(&self) -> Millis {
        self.ending.map_or(self.active_ms(), |ending| ending.settled_ms)
    }
}

impl Obstacle {
    pub fn text(self) -> &'static str {
        match self {
            Self::Remote => "its files come from a server, and `remote_mounts` does not name it",
            Self::Fuse => {
                "a program serves it; root's own such mounts can be named in `remote_mounts`"
            }
            Self::OwnCache => "it keeps a cache of its own",
            Self::UnknownType => "this type of file system is not supported",
            Self::Removable => "it is on a removable medium",
            Self::ContainerRoot => "it is taken for a container's root; only its layers can gain",
            Self::Unreachable => "it lies under a mount that could keep a look-up waiting",
            Self::NoCache => {
                "it caches nothing from one open to the next; mount 9p with cache=loose, and run virtiofsd with cache=always"
            }
        }
    }
}

impl Role {
    /// Returns true if such a boot replays nothing, so that the gain can be measured against it.
    pub fn is_baseline(self) -> bool {
        matches!(self, Self::Learning | Self::Control | Self::StoodDown)
    }
}

impl Timing {
    /// The figure by which boots are compared.
    pub fn active_ms(&self) -> Millis {
        self.total_ms - self.idle_ms
    }
}

impl Tally {
    pub fn prefetched(&self) -> Bytes {
        self.hit + self.wasted
    }

    pub fn used(&self) -> Bytes {
        self.hit + self.missed
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.hit += other.hit;
        self.late += other.late;
        self.wasted += other.wasted;
        self.missed += other.missed;
    }
}
