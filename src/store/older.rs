//! The formats that earlier releases wrote, and how each becomes today's.

use crate::plan::opener::Opener;
use crate::plan::path::FilePath;
use crate::plan::span::Use;
use crate::plan::trace::{Findings, PhaseTraces, Trace, TracedFile, Traces};
use crate::plan::{FileKind, MetadataBlocks};
use crate::units::Millis;
use serde::Deserialize;
use std::collections::{BTreeMap, BTreeSet};

/// It does not say who opened a file, so all are the system's until three boots have replaced them.
#[derive(Deserialize)]
pub(crate) struct TracesV1 {
    boots: u64,
    phases: Vec<(String, Vec<TraceV1>)>,
    metadata: Vec<Vec<MetadataBlocks>>,
    mount_points: BTreeSet<FilePath>,
    findings: BTreeMap<FilePath, Findings>,
}

#[derive(Deserialize)]
struct TraceV1 {
    boot: u64,
    files: Vec<(FilePath, FileKind, Millis, Vec<Use>)>,
}

impl From<TracesV1> for Traces {
    fn from(TracesV1 { boots, phases, metadata, mount_points, findings }: TracesV1) -> Self {
        let phases = phases.into_iter().map(|(name, traces)| PhaseTraces {
            name,
            traces: traces.into_iter().map(Trace::from).collect(),
        });
        Self { boots, phases: phases.collect(), metadata, mount_points, findings }
    }
}

impl From<TraceV1> for Trace {
    fn from(TraceV1 { boot, files }: TraceV1) -> Self {
        let files = files.into_iter().map(|(path, kind, opened, uses)| TracedFile {
            path,
            kind,
            opened,
            uses,
            opener: Opener::System,
        });
        Self { boot, files: files.collect() }
    }
}
