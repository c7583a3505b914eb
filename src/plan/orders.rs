//! What the next boot should do differently, given how the last ones went.

use super::history::{History, Probe, Role};
use serde::{Deserialize, Serialize};

/// The share of the gain already won that a trial may spend.
const TRIAL_SHARE: f64 = 0.7;

/// Kept inside the plan, because the history may lie on a file system that is mounted later.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Orders {
    /// Time that narrowing the plan may cost.
    pub trial_allowance_ms: u32,
    /// Set where the use probe does not work: decides which files sit this boot out.
    pub rotation: Option<u64>,
}

impl Orders {
    pub fn after(history: &History) -> Self {
        let blind = history.boots.last().is_some_and(|last| last.probe == Probe::Mincore);
        let latest = |wanted: fn(Role) -> bool| {
            history.boots.iter().rfind(|boot| wanted(boot.role)).map(|boot| boot.timing.active_ms())
        };
        let gain_ms = latest(Role::is_baseline)
            .zip(latest(|role| role == Role::Replay))
            .map_or(0, |(without, with)| without.saturating_sub(with));
        Self {
            trial_allowance_ms: if blind { 0 } else { (f64::from(gain_ms) * TRIAL_SHARE) as u32 },
            rotation: blind.then(|| history.next_number()),
        }
    }
}
