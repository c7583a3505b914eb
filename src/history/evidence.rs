//! Which boots may be compared, and whether they differ by more than noise.

use crate::history::{History, Outcome, Role, Timing};

/// A difference counts only if it is larger than this, and than `MIN_SHARE` of the baseline.
const MIN_MS: u32 = 250;
const MIN_SHARE: f64 = 0.05;
const BOOTS_A_SIDE: usize = 5;
const MAX_FILES_RATIO: f64 = 1.25;
/// Wide, because the kernel's own readahead makes a boot without prefetch seem to use more.
const MAX_BYTES_RATIO: f64 = 3.0;

/// Boots, newest first.
pub type Boots<'a> = Vec<&'a Outcome>;

/// Two sides of a comparison, as medians of the active time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Contrast {
    pub without_ms: u32,
    pub with_ms: u32,
    /// A smaller difference means nothing.
    pub noise_ms: u32,
}

impl Outcome {
    /// It did about the same work, from the same disk.
    pub fn resembles(&self, other: &Self) -> bool {
        let near = |a: f64, b: f64, ratio| a.max(b) <= a.min(b) * ratio;
        self.system.root_disk == other.system.root_disk
            && near(self.files_opened.into(), other.files_opened.into(), MAX_FILES_RATIO)
            && near(self.tally().used() as f64, other.tally().used() as f64, MAX_BYTES_RATIO)
    }

    pub fn has_system_of(&self, other: &Self) -> bool {
        self.kernel == other.kernel && self.system == other.system
    }

    /// How long the boot waited for storage.
    pub fn storage_ms(&self) -> u32 {
        let Timing { stalled_ms, pressure_ms, disk_busy_ms, total_ms, .. } = self.timing;
        // Stalls and pressure both miss waits beside a busy CPU. But without replay, the disk
        // reads only what is being waited for. Pressure is for any disk, so ours caps it.
        let waited_ms = if self.role.is_baseline() { u32::MAX } else { pressure_ms.unwrap_or(0) };
        stalled_ms.max(waited_ms.min(disk_busy_ms)).min(total_ms)
    }
}

impl History {
    /// The boots that resemble the last one.
    pub fn peers(&self) -> Boots<'_> {
        let Some(last) = self.boots.last() else { return Vec::new() };
        self.boots.iter().rev().filter(|boot| boot.resembles(last)).collect()
    }

    pub fn baselines(&self) -> Boots<'_> {
        self.side(|boot| boot.role.is_baseline())
    }

    /// Only those that went about it as the latest one did, with a plan as narrow as its.
    pub fn replays(&self) -> Boots<'_> {
        let peers = self.peers();
        let mut from_latest = peers.iter().skip_while(|boot| boot.role != Role::Replay);
        let unheld = from_latest.next().map(|latest| latest.unheld);
        let trial = from_latest.find(|boot| boot.role == Role::Trial).map(|boot| boot.number);
        self.side(|boot| {
            boot.role == Role::Replay && Some(boot.unheld) == unheld && Some(boot.number) > trial
        })
    }

    /// Boots with another kernel or other settings serve only while there are no better ones.
    fn side(&self, wanted: impl Fn(&Outcome) -> bool) -> Boots<'_> {
        let is_current = |boot: &&Outcome| self.boots.last().is_some_and(|l| l.has_system_of(boot));
        let mut boots = self.peers();
        boots.retain(|boot| wanted(boot));
        if boots.iter().any(is_current) {
            boots.retain(is_current);
        }
        boots.truncate(BOOTS_A_SIDE);
        boots
    }
}

impl Contrast {
    pub fn between(baselines: &[&Outcome], replays: &[&Outcome]) -> Option<Self> {
        let replays = &replays[..replays.len().min(BOOTS_A_SIDE)];
        let ((without_ms, without_spread), (with_ms, with_spread)) =
            (centre_and_spread(baselines)?, centre_and_spread(replays)?);
        // A lone boot shows no spread, so it is taken to vary as the other side does.
        let variance = |boots: &[&Outcome], own: f64, other: f64| {
            (if boots.len() > 1 { own } else { other }).powi(2) / boots.len() as f64
        };
        let variance = variance(baselines, without_spread, with_spread)
            + variance(replays, with_spread, without_spread);
        let noise_ms = ((2.0 * variance.sqrt()) as u32).max(least_difference_ms(without_ms));
        Some(Self { without_ms, with_ms, noise_ms })
    }

    pub fn is_loss(&self) -> bool {
        self.with_ms.saturating_sub(self.without_ms) > self.noise_ms
    }
}

pub fn least_difference_ms(baseline_ms: u32) -> u32 {
    MIN_MS.max((f64::from(baseline_ms) * MIN_SHARE) as u32)
}

pub fn median(boots: &[&Outcome], figure: impl Fn(&Outcome) -> u32) -> Option<u32> {
    let mut values: Vec<u32> = boots.iter().map(|boot| figure(boot)).collect();
    values.sort_unstable();
    Some(values.get(values.len() / 2)?.midpoint(values[(values.len() - 1) / 2]))
}

/// The median, and a standard deviation that one odd boot does not move.
fn centre_and_spread(boots: &[&Outcome]) -> Option<(u32, f64)> {
    const DEVIATIONS_PER_MAD: f64 = 1.48;
    let centre = median(boots, |boot| boot.timing.active_ms())?;
    let deviation = median(boots, |boot| boot.timing.active_ms().abs_diff(centre))?;
    Some((centre, f64::from(deviation) * DEVIATIONS_PER_MAD))
}
