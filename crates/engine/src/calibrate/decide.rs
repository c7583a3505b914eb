//! Decides what the next boot does, given how the last ones went.
//!
//! Normally it replays the plan. If three replays in a row were clearly slower than the boots
//! without one, the next boots replay without being held. If those lose too, we stand down and only
//! record, and try again twenty boots later.

use crate::workload::Policy;
use model::history::evidence::{Contrast, min_difference};
use model::history::{History, Outcome, ProbeKind, Role};
use model::plan::{LOOKUP_TURNS, Narrowing, NextRun, ReplayMode};

const LOSSES_NEEDED: usize = 3;
/// After standing down for this many boots, replay gets another chance.
pub const STAND_DOWN_BOOTS: usize = 20;
/// An exact run can come to nothing, for example when memory is short. So there are at most this
/// many among the last `MAX_EXACT_RUNS_AMONG` runs.
const MAX_EXACT_RUNS: usize = 2;
const MAX_EXACT_RUNS_AMONG: usize = 16;

fn allows_exact_run(history: &History) -> bool {
    let latest = history.boots.iter().rev().take(MAX_EXACT_RUNS_AMONG);
    latest.filter(|boot| boot.was_exact).count() < MAX_EXACT_RUNS
}

/// The state of calibration, which follows from the history alone.
pub fn next_run(history: &History, policy: Policy) -> NextRun {
    let narrowing = match history.boots.last() {
        Some(last) if last.probe == ProbeKind::Mincore => Narrowing::Rotation,
        _ if allows_exact_run(history) => Narrowing::Exact,
        _ => Narrowing::Sampled,
    };
    let mode = if policy.is_timed { next_mode(history) } else { ReplayMode::Replay };
    let lookup_turn = u8::try_from(history.next_number() % LOOKUP_TURNS).ok();
    NextRun { mode, narrowing, lookup_turn }
}

pub fn next_mode(history: &History) -> ReplayMode {
    let mode = mode_by_results(history);
    if history.controls_wanted == 0 {
        return mode;
    }
    // A comparison takes turns between control boots and replays.
    if !history.boots.last().is_some_and(|last| last.role.is_baseline()) {
        return ReplayMode::Control;
    }
    if mode == ReplayMode::StandDown { ReplayMode::Replay } else { mode }
}

/// Describes a mode, in words that can follow "the next boot" or "this run".
pub fn explain(mode: ReplayMode) -> &'static str {
    match mode {
        ReplayMode::Replay => "replays the plan",
        ReplayMode::NoWait => {
            "does not wait for its replay, unless a setting says so: waiting made it slower"
        }
        ReplayMode::StandDown => "stands down and only records: replay made it slower",
        ReplayMode::Control => "replays nothing, as `bootprefetch compare` asked",
    }
}

/// Chooses the mode from this system's replays since the last time that it stood down.
fn mode_by_results(history: &History) -> ReplayMode {
    let Some(last) = history.boots.last() else { return ReplayMode::Replay };
    let mut peers = history.peers();
    peers.retain(|boot| boot.has_system_of(last));
    let stood_down = peers.iter().take_while(|boot| boot.role.is_baseline()).count();
    let attempt = peers[stood_down..].iter().take_while(|boot| boot.role != Role::StoodDown);
    let (unheld, held): (Vec<_>, Vec<_>) =
        attempt.filter(|boot| boot.role == Role::Replay).partition(|boot| boot.unheld);
    let baselines = history.baselines();
    if stood_down >= STAND_DOWN_BOOTS {
        ReplayMode::Replay
    } else if loses(&baselines, &unheld) {
        ReplayMode::StandDown
    } else if loses(&baselines, &held) {
        ReplayMode::NoWait
    } else {
        ReplayMode::Replay
    }
}

/// Returns true if the replays' median is clearly slower than the baselines', and each of the
/// latest replays is slower too.
fn loses(baselines: &[&Outcome], replays: &[&Outcome]) -> bool {
    let Some(latest) = replays.first_chunk::<LOSSES_NEEDED>() else { return false };
    let Some(contrast) = Contrast::between(baselines, replays, Outcome::settled_ms) else {
        return false;
    };
    let limit = contrast.without_ms + min_difference(contrast.without_ms);
    contrast.is_loss() && latest.iter().all(|boot| boot.settled_ms() > limit)
}

#[cfg(test)]
mod tests {
    use super::ReplayMode::{Control, NoWait, Replay, StandDown};
    use super::*;
    use model::history::Detail;
    use model::history::synthetic::{boot, history};

    /// Boots as decided. The times are without replay, with it, and with it but not waiting.
    fn live(
        history: &mut History,
        boots: usize,
        [without, held, unheld]: [u32; 3],
    ) -> Vec<ReplayMode> {
        let boot_once = |_| {
            let mode = next_mode(history);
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
        let round = [&[Replay; 3][..], &[NoWait; 3], &[StandDown; STAND_DOWN_BOOTS]].concat();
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
            assert_eq!(next_mode(&history(baselines, replays)), Replay, "{replays:?}");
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
            assert_eq!(next_mode(&history), StandDown);
            change(history.boots.last_mut().unwrap());
            assert_eq!(next_mode(&history), Replay);
        }
    }

    #[test]
    fn exact_runs_that_come_to_nothing_are_rare() {
        let mut history = History::default();
        let exact = (0..34).filter(|_| {
            let was_exact = allows_exact_run(&history);
            history.add(Outcome { was_exact, ..boot(Role::Replay, 1) }, Detail::default());
            was_exact
        });
        assert_eq!(exact.collect::<Vec<_>>(), [0, 1, 17, 18]);
    }

    #[test]
    fn control_boots_alternate_with_replays_and_end() {
        let mut history = History { controls_wanted: 2, ..history(&[9000], &[5000]) };
        let lived = live(&mut history, 5, [9000, 5000, 5000]);
        assert_eq!(lived, [Control, Replay, Control, Replay, Replay]);
    }
}
