//! Stored files that no recording made.

use bootprefetch::plan::merge::merge;
use bootprefetch::plan::opener::Opener;
use bootprefetch::plan::path::FilePath;
use bootprefetch::plan::span::FileRole;
use bootprefetch::plan::span::{Access, Use};
use bootprefetch::plan::trace::{Recording, TracedFile, Traces};
use bootprefetch::plan::{FileKind, Plan};
use bootprefetch::units::Millis;

/// A plan for the first page of each of these.
pub fn plan_of<'a>(paths: impl IntoIterator<Item = &'a str>) -> Plan {
    let files = paths.into_iter().map(|path| TracedFile {
        path: FilePath::new(path.as_bytes()).unwrap(),
        kind: FileKind::Read,
        opened: Millis::ZERO,
        uses: vec![Use { pages: (0..1).into(), time: Millis::ZERO, info: Access::Referenced }],
        opener: Opener::System,
        role: FileRole::Plain,
    });
    let mut traces = Traces::default();
    traces
        .add(Recording { phases: vec![("root".into(), files.collect())], ..Recording::default() });
    merge(&traces)
}

pub fn with_valid_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    let checksum = blake3::hash(&bytes[40..]);
    bytes[8..40].copy_from_slice(checksum.as_bytes());
    bytes
}
