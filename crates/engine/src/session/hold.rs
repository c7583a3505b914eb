//! Makes the boot wait at the start of a phase, until replay has its head start.

use crate::clock::{Clock, PhaseMark};
use crate::replay::gate::{Gate, WaitResult};
use std::sync::Arc;
use std::time::Duration;

/// A phase that may not begin yet. Any thread can wait for it.
pub struct Hold {
    clock: Arc<Clock>,
    /// The phase's index in the timeline.
    mark: usize,
    /// The gate, and the phase's index in the plan. None if replay has nothing for this phase.
    gate: Option<(Arc<Gate>, usize)>,
    pub limit: Duration,
}

impl Hold {
    pub(super) fn new(
        clock: Arc<Clock>,
        mark: usize,
        gate: Option<(Arc<Gate>, usize)>,
        limit: Duration,
    ) -> Self {
        Self { clock, mark, gate, limit }
    }

    /// Releases the phase without waiting. This is for a workload that is already running and
    /// cannot be held.
    pub fn skip(self) {
        Self { gate: None, ..self }.wait();
    }

    pub fn wait(self) {
        let PhaseMark { name, start, .. } = self.clock.timeline().phases[self.mark].clone();
        if let Some((gate, phase)) = &self.gate {
            match gate.wait(*phase, self.limit) {
                WaitResult::Open => {}
                WaitResult::TimedOut => log::warn!(
                    "phase {name} was not loaded within {} s, so it goes on without waiting",
                    self.limit.as_secs_f64()
                ),
                WaitResult::Stalled => {
                    log::warn!("a disk does not answer, so the boot does not wait for it");
                }
            }
        }
        // A phase starts with the next whole millisecond. We wait for that, because an earlier open
        // would count for the old phase.
        while self.clock.now() < start {
            std::thread::sleep(Duration::from_micros(200));
        }
        let now = self.clock.now();
        self.clock.timeline().phases[self.mark].released.get_or_insert(now);
    }
}
