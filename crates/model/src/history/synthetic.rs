//! Made-up histories, for tests and speed checks.

use super::{Detail, EngineKind, History, Outcome, ProbeKind, Role, SystemId, Timing};
use crate::units::{Bytes, Millis};

/// A boot that spent half of its time waiting for the disk.
pub fn boot(role: Role, total_ms: u32) -> Outcome {
    Outcome {
        number: 0,
        unix_time: 0,
        kernel: "6.1".into(),
        system: SystemId::default(),
        role,
        unheld: false,
        files_opened: 1000,
        engine: EngineKind::None,
        probe: ProbeKind::PageFlags,
        timing: Timing {
            total_ms: Millis(total_ms),
            stalled_ms: Millis(total_ms / 2),
            ..Timing::default()
        },
        phases: Vec::new(),
        disks: Vec::new(),
        bytes_used: Bytes::ZERO,
        root_model: None,
        ending: None,
        files_recorded: 1000,
        was_exact: false,
    }
}

pub fn history(baselines_ms: &[u32], replays_ms: &[u32]) -> History {
    let mut history = History::default();
    for (role, times) in [(Role::Control, baselines_ms), (Role::Replay, replays_ms)] {
        for &ms in times {
            history.add(boot(role, ms), Detail::default());
        }
    }
    history
}
