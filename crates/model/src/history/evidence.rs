//! Decides which boots may be compared, and whether their times differ by more than noise.
//!
//! Boot times vary, and a machine's work changes over the months. So only boots that resemble the
//! last one count, each side is summed up by its median, and a difference must exceed the spread of
//! the boots before it is called a gain or a loss.

use super::{History, Outcome, Role, Timing};
use crate::units::Millis;

/// A difference counts only if it is larger than this, and than `MIN_SHARE` of the baseline.
const MIN_DIFFERENCE: Millis = Millis(250);
const MIN_SHARE: f64 = 0.05;
const MAX_BOOTS_A_SIDE: usize = 5;
const MAX_FILES_RATIO: f64 = 1.25;
/// This ratio is generous, because the kernel's own readahead makes a boot without prefetch seem to
/// use more.
const MAX_BYTES_RATIO: f64 = 3.0;

/// Picks the time by which boots are to be compared.
pub type Figure = fn(&Outcome) -> Millis;

/// The median times of the boots without replay and of those with it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Contrast {
    pub without_ms: Millis,
    pub with_ms: Millis,
    /// A difference between the two medians that is smaller than this may be chance.
    pub noise_ms: Millis,
}

impl Outcome {
    /// Returns true if both boots did about the same work, from the same disk.
    pub(crate) fn resembles(&self, other: &Self) -> bool {
        let is_near = |a: f64, b: f64, ratio| a.max(b) <= a.min(b) * ratio;
        // A boot whose end is unknown has counts only for its whole recording. If just one of the
        // two is like that, both are compared by their whole recordings.
        let have_one_end = self.ending.is_some() == other.ending.is_some();
        let [(files, bytes), (other_files, other_bytes)] = [self, other].map(|boot| {
            if have_one_end {
                (boot.files_opened, boot.bytes_used)
            } else {
                (boot.files_recorded, boot.tally().used())
            }
        });
        self.system.root_disk == other.system.root_disk
            && is_near(files.into(), other_files.into(), MAX_FILES_RATIO)
            && is_near(bytes.as_f64(), other_bytes.as_f64(), MAX_BYTES_RATIO)
            && self.root_model.zip(other.root_model).is_none_or(|(a, b)| a.resembles(&b))
    }

    /// Whether the kernel, the root disk and the settings were the same.
    pub fn has_system_of(&self, other: &Self) -> bool {
        self.kernel == other.kernel && self.system == other.system
    }

    /// How long the boot waited for storage.
    pub fn storage_ms(&self) -> Millis {
        let Timing { stalled_ms, pressure_ms, disk_busy_ms, total_ms, .. } = self.timing;
        let waited = if self.role.is_baseline() {
            // Without replay, the disk reads only what a task is waiting for.
            disk_busy_ms
        } else {
            // The pressure figure covers every disk of the machine, so it is capped by the time for
            // which our disks were busy.
            pressure_ms.unwrap_or_default().min(disk_busy_ms)
        };
        // The stalled time alone would miss the waits during which another task kept a CPU busy.
        stalled_ms.max(waited).min(total_ms)
    }
}

/// These methods return boots with the newest first.
impl History {
    /// The boots that resemble the last one.
    pub fn peers(&self) -> Vec<&Outcome> {
        let Some(last) = self.boots.last() else { return Vec::new() };
        self.boots.iter().rev().filter(|boot| boot.resembles(last)).collect()
    }

    pub fn baselines(&self) -> Vec<&Outcome> {
        self.comparable(|boot| boot.role.is_baseline())
    }

    /// The replaying boots that can stand for the latest one. They held the boot in the same way,
    /// and no boot in the role `Trial` has changed the plan since.
    pub fn replays(&self) -> Vec<&Outcome> {
        let peers = self.peers();
        let mut from_latest = peers.iter().skip_while(|boot| boot.role != Role::Replay);
        let Some(latest) = from_latest.next() else { return Vec::new() };
        let trial = from_latest.find(|boot| boot.role == Role::Trial);
        self.comparable(|boot| {
            boot.role == Role::Replay
                && boot.unheld == latest.unheld
                && trial.is_none_or(|trial| boot.number > trial.number)
        })
    }

    /// The peers for which `is_wanted` holds. Boots with another kernel or other settings are used
    /// only if there are no others.
    fn comparable(&self, is_wanted: impl Fn(&Outcome) -> bool) -> Vec<&Outcome> {
        let Some(last) = self.boots.last() else { return Vec::new() };
        let mut boots = self.peers();
        boots.retain(|boot| is_wanted(boot));
        if boots.iter().any(|boot| boot.has_system_of(last)) {
            boots.retain(|boot| boot.has_system_of(last));
        }
        boots.truncate(MAX_BOOTS_A_SIDE);
        boots
    }
}

impl Contrast {
    /// Returns None unless there is at least one boot on each side.
    pub fn between(baselines: &[&Outcome], replays: &[&Outcome], figure: Figure) -> Option<Self> {
        let replays = &replays[..replays.len().min(MAX_BOOTS_A_SIDE)];
        let (without_ms, without_spread) = median_and_spread(baselines, figure)?;
        let (with_ms, with_spread) = median_and_spread(replays, figure)?;
        // A single boot shows no spread, so it is taken to vary as the other side does.
        let variance = |boots: &[&Outcome], own: f64, other: f64| {
            (if boots.len() > 1 { own } else { other }).powi(2) / boots.len() as f64
        };
        let variance = variance(baselines, without_spread, with_spread)
            + variance(replays, with_spread, without_spread);
        let noise_ms = Millis::from_f64(2.0 * variance.sqrt()).max(min_difference(without_ms));
        Some(Self { without_ms, with_ms, noise_ms })
    }

    pub fn is_loss(&self) -> bool {
        self.with_ms - self.without_ms > self.noise_ms
    }
}

/// The smallest difference from `baseline` that is not taken for noise.
pub fn min_difference(baseline: Millis) -> Millis {
    MIN_DIFFERENCE.max(baseline.mul_f64(MIN_SHARE))
}

pub fn median(boots: &[&Outcome], figure: impl Fn(&Outcome) -> Millis) -> Option<Millis> {
    let mut values: Vec<u32> = boots.iter().map(|boot| figure(boot).0).collect();
    values.sort_unstable();
    Some(Millis(values.get(values.len() / 2)?.midpoint(values[(values.len() - 1) / 2])))
}

/// The spread estimates the standard deviation, in milliseconds. It is derived from the median
/// absolute deviation, so that one odd boot does not move it.
fn median_and_spread(boots: &[&Outcome], figure: Figure) -> Option<(Millis, f64)> {
    const DEVIATIONS_PER_MAD: f64 = 1.48;
    let centre = median(boots, figure)?;
    let deviation = median(boots, |boot| figure(boot).abs_diff(centre))?;
    Some((centre, deviation.as_f64() * DEVIATIONS_PER_MAD))
}
