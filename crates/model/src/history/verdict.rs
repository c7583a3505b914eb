//! What the history shows: how much prefetch gains, and whether storage slows the boot at all.

use super::evidence::{Contrast, Figure, median, min_difference};
use super::{History, Outcome};
use crate::units::Millis;
use serde::Serialize;

/// Storage is a cause of a slow boot if it takes at least this share of the whole time.
const MIN_CAUSE_SHARE: f64 = 0.15;
/// The most noise that is assumed for a single baseline.
const MAX_ASSUMED_NOISE: Millis = Millis(1000);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum VerdictKind {
    NoData,
    TooEarly,
    Faster,
    /// Even without prefetch, the boot hardly waits for storage.
    NotNeeded,
    NoGain,
    Slower,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Verdict {
    pub kind: VerdictKind,
    /// Zero unless the kind is `Faster`.
    pub gain_ms: Millis,
    pub without_ms: Option<Millis>,
    pub with_ms: Option<Millis>,
    pub noise_ms: Option<Millis>,
    pub baseline_boots: usize,
    pub replay_boots: usize,
    /// True if one side has only a single boot, or is from another kernel or other settings.
    pub weak: bool,
    /// True if the time without prefetch was not measured, but worked out from the image's bake.
    pub estimated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct StorageVerdict {
    pub is_cause: bool,
    pub waited_ms: Millis,
    /// The whole boot, with its idle waits.
    pub of_ms: Millis,
}

/// Whether the boots that are compared all ended by the same rule.
pub fn have_one_end(history: &History) -> bool {
    let compared = [history.baselines(), history.replays()].concat();
    let rule = |boot: &Outcome| boot.ending.map(|ending| ending.rule);
    compared.iter().all(|boot| rule(boot) == rule(compared[0]))
}

/// Chooses the time to compare. Boots that ended by different rules are compared by their settled
/// time, which every boot has.
pub fn compared_time(history: &History) -> Figure {
    if have_one_end(history) { Outcome::active_ms } else { Outcome::settled_ms }
}

impl Verdict {
    pub fn of(history: &History) -> Self {
        let (baselines, replays) = (history.baselines(), history.replays());
        if baselines.is_empty()
            && let Some(estimated) = Self::estimated(history, &replays)
        {
            return estimated;
        }
        let figure = compared_time(history);
        let (without_ms, with_ms) = (median(&baselines, figure), median(&replays, figure));
        let contrast = Contrast::between(&baselines, &replays, figure);
        // Prefetch cannot win more than the time that the boot used to wait for storage.
        let max_gain_ms = median(&baselines, Outcome::storage_ms).unwrap_or_default();
        let saved_ms = contrast.map_or(Millis::ZERO, |times| times.without_ms - times.with_ms);
        let gain_ms = saved_ms.min(max_gain_ms);
        // A single baseline has no spread to measure, and a first boot is often an unusual one.
        let assumed_noise_ms = match without_ms {
            Some(ms) if baselines.len() == 1 => (ms / 4).min(MAX_ASSUMED_NOISE),
            _ => Millis::ZERO,
        };
        let noise_ms = contrast.map(|contrast| contrast.noise_ms.max(assumed_noise_ms));
        let kind = if history.boots.is_empty() {
            VerdictKind::NoData
        } else if noise_ms.is_some_and(|noise_ms| gain_ms > noise_ms) {
            VerdictKind::Faster
        } else if without_ms.is_some_and(|ms| max_gain_ms <= min_difference(ms)) {
            VerdictKind::NotNeeded
        } else {
            match contrast {
                Some(contrast) if contrast.is_loss() => VerdictKind::Slower,
                Some(_) => VerdictKind::NoGain,
                None => VerdictKind::TooEarly,
            }
        };
        // An unusual first boot is a slow one, so it cannot explain a loss.
        let noise_ms = match kind {
            VerdictKind::Slower => contrast.map(|contrast| contrast.noise_ms),
            _ => noise_ms,
        };
        let is_weak = |side: &[&Outcome]| {
            side.len() < 2 || history.boots.last().is_some_and(|last| !last.has_system_of(side[0]))
        };
        Self {
            kind,
            gain_ms: if kind == VerdictKind::Faster { gain_ms } else { Millis::ZERO },
            without_ms,
            with_ms,
            noise_ms,
            baseline_boots: baselines.len(),
            replay_boots: replays.len(),
            weak: is_weak(&baselines) || is_weak(&replays),
            estimated: false,
        }
    }
}

impl VerdictKind {
    /// Each kind with its name, which is the same as in JSON.
    pub const NAMED: [(Self, &str); 6] = [
        (Self::NoData, "no_data"),
        (Self::TooEarly, "too_early"),
        (Self::Faster, "faster"),
        (Self::NotNeeded, "not_needed"),
        (Self::NoGain, "no_gain"),
        (Self::Slower, "slower"),
    ];
}

impl StorageVerdict {
    /// None if the history cannot tell.
    pub fn of(history: &History, verdict: &Verdict) -> Option<Self> {
        let (last, baselines) = (history.boots.last()?, history.baselines());
        let without_prefetch_ms = median(&baselines, Outcome::storage_ms)
            .or(history.estimated_storage_ms())
            .unwrap_or(last.timing.disk_busy_ms);
        let waited_ms = without_prefetch_ms.max(last.storage_ms());
        let of_ms = median(&baselines, |boot| boot.timing.total_ms).or(verdict.without_ms);
        let of_ms = of_ms.unwrap_or_default().max(last.timing.total_ms);
        let threshold_ms = min_difference(Millis::ZERO).max(of_ms.mul_f64(MIN_CAUSE_SHARE));
        // A gain can only have come from storage.
        let is_cause = waited_ms > threshold_ms || verdict.kind == VerdictKind::Faster;
        // Replay hides waits, so only a boot without it can show that the disk is fast enough.
        (is_cause || !baselines.is_empty()).then_some(Self { is_cause, waited_ms, of_ms })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::synthetic::{boot, history};
    use crate::history::{Detail, EndRule, Ending, Role};

    fn claim(history: &History) -> (VerdictKind, u32) {
        let verdict = Verdict::of(history);
        (verdict.kind, verdict.gain_ms.0)
    }

    #[test]
    fn a_gain_needs_both_sides_and_must_clear_the_noise() {
        assert_eq!(claim(&history(&[], &[])), (VerdictKind::NoData, 0));
        assert_eq!(claim(&history(&[9000], &[])), (VerdictKind::TooEarly, 0));
        assert_eq!(claim(&history(&[], &[9000])), (VerdictKind::TooEarly, 0));
        assert_eq!(claim(&history(&[9000], &[6000, 30_000, 5900])), (VerdictKind::Faster, 3000));
        assert_eq!(claim(&history(&[9000], &[8700])), (VerdictKind::NoGain, 0));
        assert_eq!(
            claim(&history(&[7000, 9000, 11_000], &[6000, 8000, 9900])),
            (VerdictKind::NoGain, 0)
        );
        assert_eq!(claim(&history(&[9000], &[11_000])), (VerdictKind::Slower, 0));
    }

    #[test]
    fn a_loss_is_larger_than_the_noise_that_is_given_with_it() {
        let verdict = Verdict::of(&history(&[9000], &[9600]));
        assert_eq!((verdict.kind, verdict.noise_ms), (VerdictKind::Slower, Some(Millis(450))));
    }

    #[test]
    fn no_more_is_claimed_than_the_baseline_waited() {
        let mut history = history(&[9000], &[2000]);
        assert_eq!(claim(&history), (VerdictKind::Faster, 4500));
        history.boots[0].timing.stalled_ms = Millis(100);
        assert_eq!(claim(&history), (VerdictKind::NotNeeded, 0));
        // Busy CPUs hid the stalls.
        history.boots[0].timing.disk_busy_ms = Millis(8000);
        assert_eq!(claim(&history), (VerdictKind::Faster, 7000));
    }

    #[test]
    fn prompts_trials_late_plans_and_other_workloads_stay_out() {
        let mut history = history(&[9000], &[6000]);
        history.boots[0].timing.total_ms += Millis(40_000);
        history.boots[0].timing.idle_ms = Millis(40_000);
        history.boots.insert(0, Outcome { files_opened: 5000, ..boot(Role::Control, 90_000) });
        history.boots.extend([boot(Role::Trial, 20_000), boot(Role::LatePlan, 20_000)]);
        assert_eq!(claim(&history), (VerdictKind::Faster, 3000));
        history.boots.last_mut().unwrap().system.root_disk = 1;
        assert_eq!(claim(&history), (VerdictKind::TooEarly, 0));
    }

    #[test]
    fn one_baseline_or_an_old_kernel_is_weak() {
        assert!(Verdict::of(&history(&[9000], &[6000, 6000])).weak);
        let mut history = history(&[9000, 9000], &[6000, 6000]);
        assert!(!Verdict::of(&history).weak);
        for boot in &mut history.boots[2..] {
            boot.kernel = "6.2".into();
        }
        assert!(Verdict::of(&history).weak);
    }

    #[test]
    fn storage_is_a_cause_despite_prefetch_and_beside_a_long_network_wait_only_with_a_gain() {
        let is_cause = |replay_ms, idle_ms| {
            let mut history = history(&[6000], &[replay_ms]);
            history.boots[1].timing.stalled_ms = Millis(0);
            history.boots[1].timing.total_ms += Millis(idle_ms);
            history.boots[1].timing.idle_ms = Millis(idle_ms);
            StorageVerdict::of(&history, &Verdict::of(&history)).unwrap().is_cause
        };
        assert_eq!([is_cause(5900, 0), is_cause(5900, 30_000)], [true, false]);
        assert!(is_cause(3000, 30_000));
    }

    #[test]
    fn a_prefetched_boot_alone_does_not_clear_the_storage() {
        let mut history = history(&[], &[6000]);
        let is_cause =
            |history: &History| Some(StorageVerdict::of(history, &Verdict::of(history))?.is_cause);
        assert_eq!(is_cause(&history), Some(true));
        history.boots[0].timing.stalled_ms = Millis(100);
        assert_eq!(is_cause(&history), None);
    }

    #[test]
    fn a_boot_of_an_earlier_release_is_compared_up_to_the_same_end() {
        let mut history = history(&[9000], &[4000]);
        let ending =
            |settled_ms| Some(Ending { systemd_ms: Millis(1), settled_ms, rule: EndRule::Startup });
        history.boots[1].ending = ending(Millis(7000));
        history.boots[1].files_opened /= 2;
        assert_eq!(claim(&history), (VerdictKind::Faster, 2000));
        history.boots[0].files_opened /= 2;
        history.boots[0].ending = ending(Millis(60_000));
        assert_eq!(claim(&history), (VerdictKind::Faster, 4500));
    }

    #[test]
    fn a_small_gain_needs_more_than_one_baseline() {
        assert_eq!(claim(&history(&[2600], &[2100, 2100])), (VerdictKind::NoGain, 0));
        assert_eq!(claim(&history(&[2600, 2600], &[2100, 2100])), (VerdictKind::Faster, 500));
    }

    #[test]
    fn replays_from_before_the_plan_was_narrowed_do_not_count() {
        let mut history = history(&[15_000], &[12_000]);
        history.add(boot(Role::Trial, 14_000), Detail::default());
        assert_eq!(claim(&history), (VerdictKind::Faster, 3000));
        let narrowed = Outcome { number: 1, ..boot(Role::Replay, 9000) };
        history.add(narrowed, Detail::default());
        assert_eq!(claim(&history), (VerdictKind::Faster, 6000));
    }
}
