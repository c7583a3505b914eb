//! The wait before a phase.

use crate::clock::{Clock, PhaseMark};
use crate::replay;
use std::sync::Arc;
use std::time::Duration;

/// A phase that may not begin yet.
pub struct Hold {
    pub(super) clock: Arc<Clock>,
    pub(super) mark: usize,
    pub(super) replay: Option<Arc<replay::Shared>>,
    pub limit: Duration,
}

impl Hold {
    /// For what has begun already, and cannot be held.
    pub fn skip(self) {
        Self { replay: None, ..self }.wait();
    }

    pub fn wait(self) {
        let PhaseMark { name, start_ms, .. } = self.clock.with(|at| at.phases[self.mark].clone());
        if let Some(replay) = &self.replay
            && let Some(phase) = replay.plan.phases.iter().position(|planned| *planned == name)
            && !replay.gate.wait(phase, self.limit)
        {
            let limit = self.limit.as_secs_f64();
            log::warn!(
                "phase {name} was not loaded within {limit} s, so it goes on without waiting"
            );
        }
        while self.clock.now_ms() < start_ms {
            std::thread::sleep(Duration::from_micros(200));
        }
        let now_ms = self.clock.now_ms();
        self.clock.with(|at| *at.phases[self.mark].released_ms.get_or_insert(now_ms));
    }
}
