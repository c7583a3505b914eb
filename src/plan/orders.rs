//! What the next boot should do differently, given how the last ones went.

use crate::history::evidence::{Contrast, least_difference_ms};
use crate::history::{History, Outcome, ProbeKind, Role};
use serde::{Deserialize, Serialize};

/// The share of the gain already won that a trial may spend.
const TRIAL_SHARE: f64 = 0.7;
const LOSSES_NEEDED: usize = 3;
/// After standing down for this many boots, replay gets another chance.
pub const BOOTS_OF_REST: usize = 20;

/// Kept inside the plan, because the history may lie on a file system that is mounted later.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NextBoot {
    pub mode: ReplayMode,
    /// Time that narrowing the plan may cost.
    pub trial_budget: u32,
    /// Set where the use probe does not work: decides which files sit this boot out.
    pub rotation: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReplayMode {
    #[default]
    Replay,
    NoWait,
    StandDown,
    Control,
}

impl NextBoot {
    pub fn after(history: &History) -> Self {
        let blind = history.boots.last().is_some_and(|last| last.probe == ProbeKind::Mincore);
        let latest = |wanted: fn(Role) -> bool| {
            history.boots.iter().rfind(|boot| wanted(boot.role)).map(|boot| boot.timing.active_ms())
        };
        let gain_ms = latest(Role::is_baseline)
            .zip(latest(|role| role == Role::Replay))
            .map_or(0, |(without, with)| without.saturating_sub(with));
        let mut orders = Self {
            mode: ReplayMode::Replay,
            trial_budget: if blind { 0 } else { (f64::from(gain_ms) * TRIAL_SHARE) as u32 },
            rotation: blind.then(|| history.next_number()),
        };
        orders.amend(history);
        orders
    }

    /// Sets the mode. A boot that is needed as evidence is not spent on a trial.
    pub fn amend(&mut self, history: &History) {
        self.mode = ReplayMode::after(history);
        if self.mode != ReplayMode::Replay || history.controls_wanted > 0 {
            self.trial_budget = 0;
        }
    }
}

impl ReplayMode {
    pub fn after(history: &History) -> Self {
        let follows_baseline = history.boots.last().is_some_and(|last| last.role.is_baseline());
        match Self::earned(history) {
            earned if history.controls_wanted == 0 => earned,
            _ if !follows_baseline => Self::Control,
            Self::StandDown => Self::Replay,
            earned => earned,
        }
    }

    /// Judges the latest attempt: this system's replays since it last stood down.
    fn earned(history: &History) -> Self {
        let mut peers = history.peers();
        peers.retain(|boot| history.boots.last().is_some_and(|last| last.has_system_of(boot)));
        let rest = peers.iter().take_while(|boot| boot.role.is_baseline()).count();
        let attempt = peers[rest..].iter().take_while(|boot| boot.role != Role::StoodDown);
        let (unheld, held): (Vec<_>, Vec<_>) =
            attempt.filter(|boot| boot.role == Role::Replay).partition(|boot| boot.unheld);
        let baselines = history.baselines();
        if rest >= BOOTS_OF_REST {
            Self::Replay
        } else if loses(&baselines, &unheld) {
            Self::StandDown
        } else if loses(&baselines, &held) {
            Self::NoWait
        } else {
            Self::Replay
        }
    }

    /// Follows a subject, such as "the next boot".
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Replay => "replays the plan",
            Self::NoWait => {
                "does not wait for its replay, unless a setting says so: waiting made it slower"
            }
            Self::StandDown => "stands down and only records: replay made it slower",
            Self::Control => "replays nothing, as `bootprefetch compare` asked",
        }
    }
}

/// The median is clearly slower, and so is each of the latest boots.
fn loses(baselines: &[&Outcome], replays: &[&Outcome]) -> bool {
    let latest = replays.first_chunk::<LOSSES_NEEDED>();
    Contrast::between(baselines, replays).zip(latest).is_some_and(|(contrast, latest)| {
        let loss_ms = |boot: &Outcome| boot.timing.active_ms().saturating_sub(contrast.without_ms);
        let least_ms = least_difference_ms(contrast.without_ms);
        contrast.is_loss() && latest.iter().all(|boot| loss_ms(boot) > least_ms)
    })
}

#[cfg(test)]
mod tests {
    use super::ReplayMode::{Control, NoWait, Replay, StandDown};
    use super::*;
    use crate::history::Detail;
    use crate::history::synthetic::{boot, history};

    /// Boots as ordered. The times are without replay, with it, and with it but not waiting.
    fn live(
        history: &mut History,
        boots: usize,
        [without, held, unheld]: [u32; 3],
    ) -> Vec<ReplayMode> {
        let boot_once = |_| {
            let mode = ReplayMode::after(history);
            let outcome = match mode {
                Replay => boot(Role::Replay, held),
                NoWait => Outcome { unheld: true, ..boot(Role::Replay, unheld) },
                StandDown => boot(Role::StoodDown, without),
                Control => boot(Role::Control, without),
            };
            history.add(outcome, Detail::default());
            mode
        };
        (0..boots).map(boot_once).collect()
    }

    #[test]
    fn a_loser_stops_waiting_then_stands_down_then_tries_again() {
        let round = [&[Replay; 3][..], &[NoWait; 3], &[StandDown; BOOTS_OF_REST]].concat();
        let lived = live(&mut history(&[9000], &[]), 3 * round.len(), [9000, 11_000, 10_000]);
        assert_eq!(lived, round.repeat(3));
    }

    #[test]
    fn not_waiting_is_kept_if_it_helps() {
        let lived = live(&mut history(&[9000], &[]), 30, [9000, 11_000, 8000]);
        assert_eq!(lived[3..], [NoWait; 27]);
    }

    #[test]
    fn a_lucky_baseline_corrects_itself() {
        let lived = live(&mut history(&[5000], &[]), 30, [9000, 7000, 7000]);
        assert_eq!(lived[6], StandDown);
        assert_eq!(lived[8..], [Replay; 22]);
    }

    #[test]
    fn noise_and_tiny_boots_change_nothing() {
        for (baselines, replays) in [
            (&[9000][..], &[20_000, 20_000][..]),
            (&[100], &[340, 340, 340]),
            (&[60_000], &[62_900, 62_900, 62_900]),
            (&[9000], &[12_000, 8900, 12_000]),
            (&[6000, 9000, 12_000], &[10_000, 10_000, 10_000]),
            (&[], &[10_000, 10_000, 10_000]),
        ] {
            assert_eq!(ReplayMode::after(&history(baselines, replays)), Replay, "{replays:?}");
        }
    }

    #[test]
    fn a_changed_system_gets_another_try() {
        let changes: [fn(&mut Outcome); 4] = [
            |boot| boot.kernel = "6.2".into(),
            |boot| boot.system.root_disk = 1,
            |boot| boot.system.settings = 1,
            |boot| boot.files_opened *= 2,
        ];
        for change in changes {
            let mut history = history(&[9000], &[]);
            live(&mut history, 8, [9000, 11_000, 11_000]);
            assert_eq!(ReplayMode::after(&history), StandDown);
            change(history.boots.last_mut().unwrap());
            assert_eq!(ReplayMode::after(&history), Replay);
        }
    }

    #[test]
    fn control_boots_alternate_with_replays_and_end() {
        let mut history = History { controls_wanted: 2, ..history(&[9000], &[5000]) };
        let lived = live(&mut history, 5, [9000, 5000, 5000]);
        assert_eq!(lived, [Control, Replay, Control, Replay, Replay]);
    }
}
