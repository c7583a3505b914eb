//! The report as data. It is what `--json` prints, and docs/report.md describes every field.

use super::apps::AppsReport;
use super::summary::VerdictText;
use super::{path_as_text, words};
use engine::calibrate;
use engine::session::Progress;
use engine::workload::Workload;
use model::history::verdict::{StorageVerdict, Verdict, compared_time};
use model::history::{DiskOutcome, EngineKind, History, Needs, Outcome, ProbeKind, Role, Tally};
use model::plan::ReplayMode;
use model::plan::cost::{Basis, Wait};
use model::plan::path::FilePath;
use model::units::{Bytes, Millis, whole};
use serde::Serialize;
use std::cmp::Reverse;

const MAX_FILES_LISTED: usize = 10;

#[derive(Serialize)]
pub struct Report {
    pub schema: u32,
    pub summary: VerdictText,
    pub is_recording: bool,
    pub progress: Option<Progress>,
    pub verdict: Verdict,
    pub storage: Option<StorageVerdict>,
    pub reorder_gain_ms: Option<Millis>,
    pub next_boot: ReplayMode,
    pub controls_wanted: u8,
    #[serde(flatten)]
    pub bytes: ByteTotals,
    pub needs: Option<NeedsReport>,
    pub engine: &'static str,
    pub probe: Option<&'static str>,
    pub phases: Vec<PhaseReport>,
    pub disks: Vec<DiskReport>,
    pub obstacle: Option<String>,
    pub unserved_mounts: Vec<MountReport>,
    pub most_wasted: Vec<FileBytes>,
    pub most_missed: Vec<FileBytes>,
    pub skipped_files: usize,
    pub skipped: Vec<SkippedFile>,
    pub notes: Vec<String>,
    pub damage: Vec<String>,
    pub boots: Vec<BootReport>,
    #[serde(flatten)]
    pub apps: AppsReport,
}

#[derive(Serialize)]
pub struct ByteTotals {
    pub prefetched_bytes: Bytes,
    pub hit_bytes: Bytes,
    pub late_bytes: Bytes,
    pub wasted_bytes: Bytes,
    pub missed_bytes: Bytes,
}

#[derive(Serialize)]
pub struct NeedsReport {
    pub exact: bool,
    pub needed_bytes: Bytes,
    pub unsure_bytes: Bytes,
    pub beside_bytes: Bytes,
    pub bridged_bytes: Bytes,
}

#[derive(Serialize)]
pub struct PhaseReport {
    pub name: String,
    pub start_ms: Millis,
    pub waited_ms: Millis,
    #[serde(flatten)]
    pub bytes: ByteTotals,
    pub engine: &'static str,
}

/// A path that is serialised as text, and not as bytes.
#[derive(Serialize)]
pub struct JsonPath(#[serde(serialize_with = "path_as_text")] pub FilePath);

#[derive(Serialize)]
pub struct DiskReport {
    pub name: String,
    pub mount_points: Vec<JsonPath>,
    pub class: &'static str,
    pub basis: &'static str,
    pub rotational: bool,
    pub wait: &'static str,
    pub bytes_per_s: u64,
    pub latency_us: u64,
    pub request_us: u64,
    pub read_requests: u64,
    pub read_bytes: Bytes,
    pub busy_ms: Millis,
}

#[derive(Serialize)]
pub struct MountReport {
    pub path: JsonPath,
    pub file_system: String,
    pub reason: &'static str,
}

#[derive(Serialize)]
pub struct FileBytes {
    pub path: JsonPath,
    pub bytes: Bytes,
}

#[derive(Serialize)]
pub struct SkippedFile {
    pub path: JsonPath,
    pub reason: &'static str,
}

#[derive(Serialize)]
pub struct BootReport {
    pub number: u64,
    pub unix_time: u64,
    pub kernel: String,
    pub role: &'static str,
    pub baseline: bool,
    pub compared: bool,
    pub total_ms: Millis,
    pub idle_ms: Millis,
    pub active_ms: Millis,
    pub settled_ms: Millis,
    pub compared_ms: Millis,
    pub systemd_ms: Option<Millis>,
    pub stalled_ms: Millis,
    pub pressure_ms: Option<Millis>,
    pub disk_busy_ms: Millis,
    pub files_opened: u32,
    #[serde(flatten)]
    pub bytes: ByteTotals,
}

impl Report {
    /// `may_be_slow` is false if the next boot could not store a result. It then replays, whatever
    /// the history asks for.
    pub fn of(history: &History, workload: &Workload, may_be_slow: bool) -> Self {
        let last = history.boots.last();
        let engine = match last.map(|boot| boot.engine).unwrap_or_default() {
            EngineKind::None => "none",
            EngineKind::IoUring => "io_uring",
            EngineKind::Fadvise => "fadvise",
        };
        let phases = last.iter().flat_map(|boot| &boot.phases).map(|phase| PhaseReport {
            name: phase.name.clone(),
            start_ms: phase.start_ms,
            waited_ms: phase.waited_ms,
            bytes: phase.tally.into(),
            engine,
        });
        let skipped = history.detail.skipped.iter().map(|(path, skip)| SkippedFile {
            path: JsonPath(path.clone()),
            reason: words::skip_reason(*skip),
        });
        let unserved = history.detail.unserved.iter().map(|mount| MountReport {
            path: JsonPath(mount.point.clone()),
            file_system: mount.kind.clone(),
            reason: mount.obstacle.text(),
        });
        let compared = [history.baselines(), history.replays()].concat();
        let is_compared = |boot: &Outcome| compared.iter().any(|other| other.number == boot.number);
        let compared_ms = compared_time(history);
        let verdict = Verdict::of(history);
        let storage = StorageVerdict::of(history, &verdict);
        let next_boot = match calibrate::decide::next_mode(history) {
            ReplayMode::Control | ReplayMode::StandDown if !may_be_slow => ReplayMode::Replay,
            mode => mode,
        };
        Self {
            schema: 1,
            summary: VerdictText::of(history, workload, &verdict, storage, next_boot, may_be_slow),
            damage: Vec::new(),
            is_recording: false,
            progress: None,
            verdict,
            storage,
            reorder_gain_ms: None,
            next_boot,
            controls_wanted: history.controls_wanted,
            bytes: last.map(Outcome::tally).unwrap_or_default().into(),
            needs: history.detail.needs.map(NeedsReport::from),
            engine,
            probe: last.map(|boot| {
                if boot.probe == ProbeKind::PageFlags { "page_flags" } else { "mincore" }
            }),
            phases: phases.collect(),
            disks: last.iter().flat_map(|boot| &boot.disks).map(DiskReport::of).collect(),
            obstacle: None,
            unserved_mounts: unserved.collect(),
            most_wasted: top_files(history, |tally| tally.wasted),
            most_missed: top_files(history, |tally| tally.missed),
            skipped_files: history.detail.skipped.len(),
            skipped: skipped.collect(),
            notes: history.detail.notes.clone(),
            boots: history
                .boots
                .iter()
                .map(|boot| BootReport::of(boot, is_compared(boot), compared_ms(boot)))
                .collect(),
            apps: AppsReport::default(),
        }
    }

    /// It replaces the verdict in words, which would only ask for more boots.
    pub(crate) fn add_obstacle(&mut self, obstacle: String) {
        self.summary.headline = "Nothing can be done for this system's boot.".into();
        self.summary.details = vec![format!("{obstacle}.")];
        self.obstacle = Some(obstacle);
    }

    pub(crate) fn add_recording(&mut self, progress: Option<Progress>) {
        self.summary.add_recording(self.verdict.kind, progress.as_ref());
        (self.is_recording, self.progress) = (true, progress);
    }
}

/// The files with the highest `figure`, in descending order.
fn top_files(history: &History, figure: fn(&Tally) -> Bytes) -> Vec<FileBytes> {
    let files = history.detail.files.iter().map(|(path, tally)| (Reverse(figure(tally)), path));
    let mut files: Vec<_> = files.filter(|(bytes, _)| bytes.0 > Bytes::ZERO).collect();
    files.sort_unstable();
    files.truncate(MAX_FILES_LISTED);
    files
        .into_iter()
        .map(|(bytes, path)| FileBytes { path: JsonPath(path.clone()), bytes: bytes.0 })
        .collect()
}

impl DiskReport {
    fn of(disk: &DiskOutcome) -> Self {
        let model = &disk.strategy.model;
        Self {
            name: disk.name.clone(),
            mount_points: disk.mount_points.iter().cloned().map(JsonPath).collect(),
            class: model.class.name(),
            basis: match disk.strategy.basis {
                Basis::Measured => "measured",
                Basis::Assumed => "assumed",
                Basis::Setting => "setting",
            },
            rotational: disk.rotational,
            wait: match disk.strategy.wait {
                Wait::Auto => "auto",
                Wait::Always => "always",
                Wait::Never => "never",
            },
            bytes_per_s: whole(model.bytes_per_s),
            latency_us: whole(model.latency_s * 1e6),
            request_us: whole(model.request_s * 1e6),
            read_requests: disk.requests,
            read_bytes: disk.bytes,
            busy_ms: disk.busy_ms,
        }
    }
}

impl BootReport {
    fn of(boot: &Outcome, compared: bool, compared_ms: Millis) -> Self {
        Self {
            number: boot.number,
            unix_time: boot.unix_time,
            kernel: boot.kernel.clone(),
            role: match boot.role {
                Role::Learning => "learning",
                Role::Control => "control",
                Role::Replay => "replay",
                Role::Trial => "trial",
                Role::StoodDown => "stood_down",
                Role::LatePlan => "late_plan",
            },
            baseline: boot.role.is_baseline(),
            compared,
            total_ms: boot.timing.total_ms,
            idle_ms: boot.timing.idle_ms,
            active_ms: boot.active_ms(),
            settled_ms: boot.settled_ms(),
            compared_ms,
            systemd_ms: boot.ending.map(|ending| ending.systemd_ms),
            stalled_ms: boot.timing.stalled_ms,
            pressure_ms: boot.timing.pressure_ms,
            disk_busy_ms: boot.timing.disk_busy_ms,
            files_opened: boot.files_opened,
            bytes: boot.tally().into(),
        }
    }
}

impl From<Tally> for ByteTotals {
    fn from(tally: Tally) -> Self {
        Self {
            prefetched_bytes: tally.prefetched(),
            hit_bytes: tally.hit,
            late_bytes: tally.late,
            wasted_bytes: tally.wasted,
            missed_bytes: tally.missed,
        }
    }
}

impl From<Needs> for NeedsReport {
    fn from(needs: Needs) -> Self {
        Self {
            exact: needs.is_exact,
            needed_bytes: needs.needed,
            unsure_bytes: needs.unsure,
            beside_bytes: needs.beside,
            bridged_bytes: needs.bridged,
        }
    }
}
