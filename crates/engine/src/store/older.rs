//! The formats that earlier releases wrote, and how each becomes today's.

use super::Regions;
use super::metered::DecodeError;
use model::history::{Detail, DiskOutcome, EngineKind, History, Outcome, PhaseOutcome, ProbeKind};
use model::history::{Role, SystemId, Tally, Tick, Timing};
use model::plan::Skip;
use model::plan::cost::{Basis, KnownDisk};
use model::plan::opener::Opener;
use model::plan::pages::PageSet;
use model::plan::path::FilePath;
use model::plan::placement::Placement;
use model::plan::span::{FileRole, Moment, Recurrence, Span, Use};
use model::plan::trace::{Findings, Lookups, PhaseTraces, Trace, TracedFile, Traces};
use model::plan::{FileKind, MetadataBlocks, Narrowing, NextRun, Plan, PlannedFile, ReplayMode};
use model::predict::Predictor;
use model::units::{Bytes, Millis};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

/// The order in which launches opened their files. Nothing uses it now, but it has their names, so
/// `apps forget` removes it.
#[derive(Serialize, Deserialize)]
pub struct OpenOrder {
    predictor: Predictor<u64>,
    pub paths: BTreeMap<u64, FilePath>,
}

/// Version 1 of the plan. It keeps a file's opener and role in each span, and also withholds the
/// pages that a scan read.
#[derive(Deserialize)]
pub(crate) struct PlanV1 {
    phases: Vec<String>,
    files: Vec<PlannedFileV1>,
    metadata: Vec<MetadataBlocks>,
    disks: Vec<KnownDisk>,
    /// The mode, a field that is no longer used, and the turn of a rotation.
    next_boot: (ReplayMode, Millis, Option<u64>),
}

#[derive(Deserialize)]
struct PlannedFileV1 {
    path: FilePath,
    kind: FileKind,
    opened: Moment,
    /// From the top, the byte has the opener (2 bits), the role (2 bits) and a count of boots.
    spans: Vec<Span<Moment, u8>>,
    withheld: PageSet,
    proven: PageSet,
    placement: Option<Placement>,
}

/// Version 1 of the traces. It does not say who opened a file, so all count as the system's until
/// three boots have replaced them.
#[derive(Deserialize)]
pub(crate) struct TracesV1 {
    boots: u64,
    phases: Vec<(String, Vec<TraceV1>)>,
    metadata: Vec<Vec<MetadataBlocks>>,
    mount_points: BTreeSet<FilePath>,
    findings: FindingsV2,
}

#[derive(Deserialize)]
struct TraceV1 {
    boot: u64,
    files: Vec<(FilePath, FileKind, Millis, Vec<Use>)>,
}

/// Version 2 of the traces. It has no roles, look-ups or start time, and its findings count no
/// trials.
#[derive(Deserialize)]
pub(crate) struct TracesV2 {
    boots: u64,
    phases: Vec<(String, Vec<TraceV2>)>,
    metadata: Vec<Vec<MetadataBlocks>>,
    mount_points: BTreeSet<FilePath>,
    findings: FindingsV2,
}

#[derive(Deserialize)]
struct TraceV2 {
    boot: u64,
    files: Vec<(FilePath, FileKind, Millis, Vec<Use>, Opener)>,
}

/// Version 3 of the traces. It does not say which files were used whole, and counts no let-downs.
#[derive(Deserialize)]
pub(crate) struct TracesV3 {
    boots: u64,
    phases: Vec<(String, Vec<TraceV3>)>,
    metadata: Vec<Vec<MetadataBlocks>>,
    mount_points: BTreeSet<FilePath>,
    findings: BTreeMap<FilePath, Findings>,
    lookups: Lookups,
    began_ns: Option<i64>,
}

#[derive(Deserialize)]
struct TraceV3 {
    boot: u64,
    files: Vec<(FilePath, FileKind, Millis, Vec<Use>, Opener, FileRole)>,
}

/// For each file its size, its needless pages and its proven ones.
type FindingsV2 = BTreeMap<FilePath, (Bytes, PageSet, PageSet)>;

/// Version 1 of the history. It does not say what the last boot needed.
#[derive(Deserialize)]
pub(crate) struct HistoryV1 {
    boots: Vec<OutcomeV2>,
    files: Vec<(FilePath, Tally)>,
    skipped: Vec<(FilePath, Skip)>,
    timeline: Vec<Tick>,
    notes: Vec<String>,
    controls_wanted: u8,
}

#[derive(Deserialize)]
pub(crate) struct HistoryV2 {
    boots: Vec<OutcomeV2>,
    detail: Detail,
    controls_wanted: u8,
}

/// A boot in version 2 of the history. It does not say when systemd finished, or how fast the disk
/// was found to be afterwards.
#[derive(Deserialize)]
struct OutcomeV2 {
    number: u64,
    unix_time: u64,
    kernel: String,
    system: SystemId,
    role: Role,
    unheld: bool,
    files_opened: u32,
    engine: EngineKind,
    probe: ProbeKind,
    timing: Timing,
    phases: Vec<PhaseOutcome>,
    disks: Vec<DiskOutcome>,
}

/// Version 1 of the regions. An empty entry under the complement of a file system's id marks an
/// unfinished run.
#[derive(Deserialize)]
pub(crate) struct RegionsV1(BTreeMap<u64, PageSet>);

impl From<RegionsV1> for Regions {
    fn from(RegionsV1(entries): RegionsV1) -> Self {
        // If the region is empty too, both keys are taken for marks. The wrong one names no file system.
        let is_mark = |key: &u64| entries[key].is_empty() && entries.contains_key(&!key);
        let unfinished = entries.keys().filter(|key| is_mark(key)).map(|key| !key).collect();
        Self { pages: entries.into_iter().filter(|(_, set)| !set.is_empty()).collect(), unfinished }
    }
}

impl TryFrom<PlanV1> for Plan {
    type Error = DecodeError;

    fn try_from(old: PlanV1) -> Result<Self, DecodeError> {
        let PlanV1 { phases, files, metadata, disks, next_boot: (mode, _, rotation) } = old;
        let narrowing = if rotation.is_some() { Narrowing::Rotation } else { Narrowing::Exact };
        let files = files.into_iter().map(PlannedFile::from).collect();
        let mut plan = Self {
            phases,
            files,
            metadata,
            disks,
            began_ns: None,
            next_run: NextRun { mode, narrowing, lookup_turn: None },
        };
        // The spans must be in order before they can be cut.
        plan.check().map_err(|_| DecodeError::Invalid)?;
        for file in &mut plan.files {
            let is_on_trial = file.kind == FileKind::Mapped && !file.proven.is_empty();
            if !is_on_trial && !file.withheld.is_empty() {
                file.keep_only(&file.loaded_pages());
            }
        }
        Ok(plan)
    }
}

impl From<PlannedFileV1> for PlannedFile {
    fn from(old: PlannedFileV1) -> Self {
        let PlannedFileV1 { path, kind, opened, spans, withheld, proven, placement } = old;
        let opener = match spans.iter().map(|span| span.info >> 6).min() {
            Some(0) => Opener::System,
            Some(1) | None => Opener::Unknown,
            Some(_) => Opener::User,
        };
        let role = match spans.first().map(|span| span.info >> 4 & 3) {
            Some(1) => FileRole::Written,
            Some(2) => FileRole::Image,
            _ => FileRole::Plain,
        };
        let spans = spans.into_iter().map(|Span { pages, time, info }| {
            let info = if info & 15 == 1 { Recurrence::Once } else { Recurrence::Several };
            Span { pages, time, info }
        });
        let spans = spans.collect();
        Self {
            path,
            kind,
            opener,
            role,
            is_whole: false,
            opened,
            spans,
            withheld,
            proven,
            placement,
        }
    }
}

impl From<HistoryV1> for History {
    fn from(old: HistoryV1) -> Self {
        let HistoryV1 { boots, files, skipped, timeline, notes, controls_wanted } = old;
        let detail = Detail { files, skipped, timeline, notes, ..Detail::default() };
        HistoryV2 { boots, detail, controls_wanted }.into()
    }
}

impl From<HistoryV2> for History {
    fn from(HistoryV2 { boots, detail, controls_wanted }: HistoryV2) -> Self {
        let mut boots: Vec<_> = boots.into_iter().map(Outcome::from).collect();
        // A first boot ran with a guessed model. It gets the one that was measured after it, which
        // the next boot used.
        for index in (1..boots.len()).rev() {
            let next = boots[index].root_model;
            boots[index - 1].root_model = boots[index - 1].root_model.or(next);
        }
        Self { boots, detail, controls_wanted, estimate: None }
    }
}

impl From<OutcomeV2> for Outcome {
    fn from(old: OutcomeV2) -> Self {
        let root_disk = old.disks.iter().find(|disk| disk.mount_points.contains(&FilePath::root()));
        let measured = root_disk.map(|disk| disk.strategy).filter(|s| s.basis == Basis::Measured);
        Self {
            bytes_used: old.phases.iter().map(|phase| phase.tally.used()).sum(),
            root_model: measured.map(|strategy| strategy.model),
            ending: None,
            files_recorded: old.files_opened,
            was_exact: false,
            number: old.number,
            unix_time: old.unix_time,
            kernel: old.kernel,
            system: old.system,
            role: old.role,
            unheld: old.unheld,
            files_opened: old.files_opened,
            engine: old.engine,
            probe: old.probe,
            timing: old.timing,
            phases: old.phases,
            disks: old.disks,
        }
    }
}

impl From<TracesV3> for Traces {
    fn from(old: TracesV3) -> Self {
        let TracesV3 { boots, phases, metadata, mount_points, findings, lookups, began_ns } = old;
        let phases = phases.into_iter().map(|(name, traces)| PhaseTraces {
            name,
            traces: traces.into_iter().map(Trace::from).collect(),
        });
        let phases = phases.collect();
        Self {
            boots,
            phases,
            metadata,
            mount_points,
            findings,
            lookups,
            began_ns,
            ..Self::default()
        }
    }
}

impl From<TraceV3> for Trace {
    fn from(TraceV3 { boot, files }: TraceV3) -> Self {
        let files = files.into_iter().map(|(path, kind, opened, uses, opener, role)| TracedFile {
            path,
            kind,
            opened,
            uses,
            opener,
            role,
            is_whole: false,
        });
        Self { boot, files: files.collect() }
    }
}

impl From<TracesV2> for Traces {
    fn from(TracesV2 { boots, phases, metadata, mount_points, findings }: TracesV2) -> Self {
        let findings = findings.into_iter().map(|(path, (size, needless, proven))| {
            (path, Findings { size, needless, proven, ..Findings::default() })
        });
        let phases = phases.into_iter();
        let phases = phases.map(|(name, old)| (name, old.into_iter().map(TraceV3::from).collect()));
        let (phases, findings, (lookups, began_ns)) =
            (phases.collect(), findings.collect(), Default::default());
        TracesV3 { boots, phases, metadata, mount_points, findings, lookups, began_ns }.into()
    }
}

impl From<TraceV2> for TraceV3 {
    fn from(TraceV2 { boot, files }: TraceV2) -> Self {
        let plain = |(path, kind, opened, uses, opener)| {
            (path, kind, opened, uses, opener, FileRole::Plain)
        };
        Self { boot, files: files.into_iter().map(plain).collect() }
    }
}

impl From<TracesV1> for Traces {
    fn from(TracesV1 { boots, phases, metadata, mount_points, findings }: TracesV1) -> Self {
        let phases = phases.into_iter();
        let phases = phases.map(|(name, old)| (name, old.into_iter().map(TraceV2::from).collect()));
        TracesV2 { boots, phases: phases.collect(), metadata, mount_points, findings }.into()
    }
}

impl From<TraceV1> for TraceV2 {
    fn from(TraceV1 { boot, files }: TraceV1) -> Self {
        let with_opener = |(path, kind, opened, uses)| (path, kind, opened, uses, Opener::System);
        Self { boot, files: files.into_iter().map(with_opener).collect() }
    }
}
