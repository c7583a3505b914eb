//! What kept a recording from seeing all of its run, in words for the report.

use crate::record::file::RecordedFile;
use crate::replay::stats::ReplayStats;
use model::order::Order;
use model::plan::FileKind;
use model::plan::path::FilePath;
use model::units::{Bytes, Millis, Pages};
use std::time::Duration;

/// Less than this is within what metadata and other processes' reads can explain.
const MIN_BYPASSED: Bytes = Bytes::mib(16);
const MIN_SUSPECT: Bytes = Bytes::mib(1);

/// Reads that did not go through the page cache, as with `O_DIRECT`.
pub(super) struct Bypass {
    bytes: Bytes,
    /// The large files that were opened and have hardly a used page in the cache, the largest first.
    pub files: Vec<FilePath>,
    /// When the first of them was opened.
    pub began: Millis,
}

impl Bypass {
    /// The disks have `read` some bytes, while the machine's page cache has `gained` others.
    pub(super) fn find(
        files: &[RecordedFile],
        stats: &ReplayStats,
        read: Bytes,
        gained: Bytes,
    ) -> Option<Self> {
        let loaded: Bytes = stats.files.values().map(|file| file.loaded().bytes()).sum();
        let not_loaded = |file: &RecordedFile| {
            let loaded = stats.files.get(&file.path).map(|file| file.loaded()).unwrap_or_default();
            file.used().union(&file.unmarked).minus(&loaded).bytes()
        };
        let bytes = read - gained.max(loaded + files.iter().map(not_loaded).sum());
        let is_suspect = |file: &&RecordedFile| {
            file.kind == FileKind::Read
                && file.stamp.size >= MIN_SUSPECT
                && file.used().count() <= Pages::ONE
        };
        let mut suspects: Vec<_> = files.iter().filter(is_suspect).collect();
        suspects.order_by_key(|file| std::cmp::Reverse(file.stamp.size));
        // A database reads some of its pages many times.
        let could_hold: Bytes = suspects.iter().map(|file| file.stamp.size * 8).sum();
        let began = suspects.iter().map(|file| file.opened).min()?;
        let files = suspects.iter().map(|file| file.path.clone()).collect();
        (bytes >= MIN_BYPASSED.max(read / 4) && could_hold >= bytes).then_some(Self {
            bytes,
            files,
            began,
        })
    }

    pub(super) fn note(&self) -> String {
        format!(
            "about {} MiB of reads bypass the cache, as O_DIRECT does, so prefetch cannot help them; \
             the likeliest file is {}",
            self.bytes.as_mib(),
            self.files[0]
        )
    }
}

pub(super) fn of_time_limit(elapsed: Millis, limit: Duration) -> Option<String> {
    (elapsed >= limit.into()).then(|| {
        let seconds = limit.as_secs_f64();
        format!("the recording was cut short by limit_seconds, after {seconds} s, so later reads are not learned")
    })
}

/// A little reclaim is usual, and takes older pages than the run's.
pub(super) fn of_reclaim(files: &[RecordedFile], reclaimed: Pages) -> Option<String> {
    let used: Pages = files.iter().map(|file| file.used().count()).sum();
    (reclaimed.bytes() >= Bytes::mib(1) && reclaimed >= used / 10).then(|| {
        let mib = reclaimed.bytes().as_mib();
        format!("the kernel reclaimed {mib} MiB of memory, so the recording may lack pages that were used")
    })
}
