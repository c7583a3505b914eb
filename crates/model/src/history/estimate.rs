//! A baseline for a machine that has never booted without prefetch.
//!
//! When an image is baked, the reads of a boot without prefetch are counted. They are the same on
//! every clone, so a clone can work out how long its own disk would have taken for them.

use super::evidence::{median, min_difference};
use super::verdict::{Verdict, VerdictKind};
use super::{History, Outcome};
use crate::plan::cost::Basis;
use crate::plan::path::FilePath;
use crate::units::{Bytes, Millis};
use serde::{Deserialize, Serialize};

/// A boot that uses more or less than the bake's by this factor does other work.
const MAX_BYTES_RATIO: f64 = 2.0;
/// The estimate takes each read to wait for the one before it, with the processor idle. Some overlap
/// in a real boot, so this share of their time is not claimed.
const OVERLAP: f64 = 1.0 / 3.0;
/// A disk that takes longer than this to answer is taken for a volume that is still fetching chunks
/// from its snapshot. It keeps them, so only the first read of each chunk waits that long.
const SNAPSHOT_LATENCY_S: f64 = 20e-3;
/// A boot reads about half of each 512 KiB chunk that it touches.
const BYTES_PER_CHUNK: Bytes = Bytes::kib(256);

/// What the bake of an image has measured.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Estimate {
    pub without: Reads,
    pub with: Reads,
    /// What the boot with prefetch used.
    pub bytes_used: Bytes,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reads {
    pub requests: u64,
    pub bytes: Bytes,
}

impl History {
    /// How long the last boot would have waited for its disk without prefetch. None if it is unlike
    /// the bake's, or if the disk's speed is not known.
    pub(super) fn estimated_storage_ms(&self) -> Option<Millis> {
        let (Estimate { without, bytes_used, .. }, last) = (self.estimate?, self.boots.last()?);
        let ratio = last.tally().used().as_f64() / bytes_used.as_f64();
        let root = last.disks.iter().find(|disk| disk.mount_points.contains(&FilePath::root()));
        let strategy = root.map(|disk| disk.strategy);
        let gauged = strategy.filter(|it| it.basis != Basis::Assumed).map(|it| it.model);
        let model = last.root_model.or(gauged)?;
        let mut waits = without.requests;
        if model.latency_s > SNAPSHOT_LATENCY_S {
            waits = waits.min(without.bytes.0 / BYTES_PER_CHUNK.0);
        }
        let seconds = model.one_by_one_s(waits, without.bytes);
        let is_alike = (MAX_BYTES_RATIO.recip()..=MAX_BYTES_RATIO).contains(&ratio);
        is_alike.then(|| Millis::from_f64(seconds * (1.0 - OVERLAP) * 1e3))
    }
}

impl Verdict {
    /// It never says that prefetch is slower, which only a measurement can show.
    pub(super) fn estimated(history: &History, replays: &[&Outcome]) -> Option<Self> {
        let storage_ms = history.estimated_storage_ms()?;
        let with_ms = median(replays, Outcome::settled_ms)?;
        let without_ms = with_ms - median(replays, Outcome::storage_ms)? + storage_ms;
        let (gain_ms, noise_ms) = (without_ms - with_ms, min_difference(without_ms));
        let kind = if gain_ms > noise_ms {
            VerdictKind::Faster
        } else if storage_ms <= noise_ms {
            VerdictKind::NotNeeded
        } else {
            VerdictKind::NoGain
        };
        Some(Self {
            kind,
            gain_ms: if kind == VerdictKind::Faster { gain_ms } else { Millis::ZERO },
            without_ms: Some(without_ms),
            with_ms: Some(with_ms),
            noise_ms: Some(noise_ms),
            baseline_boots: 0,
            replay_boots: replays.len(),
            weak: true,
            estimated: true,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::synthetic::history;
    use crate::history::{PhaseOutcome, Tally};
    use crate::plan::cost::{Class, Model};

    /// A clone that has booted once from `disk`, and found 20 MiB in its plan.
    fn clone_with(disk: Model, baselines: &[u32], estimate: Estimate) -> History {
        let mut history = History { estimate: Some(estimate), ..history(baselines, &[4000]) };
        for boot in &mut history.boots {
            let tally = Tally { hit: Bytes::mib(20), ..Tally::default() };
            let (name, start_ms, waited_ms) = Default::default();
            boot.phases = vec![PhaseOutcome { name, start_ms, waited_ms, tally }];
            boot.root_model = Some(disk);
        }
        history
    }

    fn clone_on(class: Class, baselines: &[u32], baked_mib: u64) -> Verdict {
        let typical = Model::typical(class);
        let disk = Model { latency_s: typical.latency_s / 2.0, ..typical };
        let without = Reads { requests: 1500, bytes: Bytes::mib(20) };
        let bytes_used = Bytes::mib(baked_mib);
        let estimate = Estimate { without, bytes_used, ..Estimate::default() };
        Verdict::of(&clone_with(disk, baselines, estimate))
    }

    #[test]
    fn a_volume_that_loads_from_its_snapshot_is_charged_for_chunks_and_not_for_reads() {
        let disk = Model { latency_s: 30e-3, ..Model::typical(Class::Network) };
        let without = Reads { requests: 4600, bytes: Bytes::mib(250) };
        let estimate = Estimate { without, bytes_used: Bytes::mib(20), with: without };
        let history = clone_with(disk, &[], estimate);
        // 1,000 chunks take 30 s, and the bytes 2 s. Two thirds of that are claimed.
        assert_eq!(history.estimated_storage_ms().map(|ms| ms.0 / 1000), Some(21));
    }

    #[test]
    fn a_clone_is_judged_by_its_own_disk_until_it_has_a_baseline_or_does_other_work() {
        let claim = |verdict: Verdict| (verdict.kind, verdict.estimated);
        assert_eq!(claim(clone_on(Class::Hdd, &[], 20)), (VerdictKind::Faster, true));
        assert_eq!(claim(clone_on(Class::Flash, &[], 20)), (VerdictKind::NotNeeded, true));
        assert_eq!(claim(clone_on(Class::Hdd, &[4100], 20)), (VerdictKind::NoGain, false));
        assert_eq!(claim(clone_on(Class::Hdd, &[], 5)), (VerdictKind::TooEarly, false));
    }
}
