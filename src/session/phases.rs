//! A session's phases, and the wait before each.

use super::Session;
use crate::clock::{Clock, PhaseMark};
use crate::plan::MAX_PHASES;
use crate::replay::{self, gate::Wait};
use anyhow::{Result, ensure};
use std::sync::Arc;
use std::time::Duration;

/// A phase that may not begin yet.
pub struct Hold {
    clock: Arc<Clock>,
    mark: usize,
    replay: Option<Arc<replay::Shared>>,
    pub limit: Duration,
}

impl Session {
    pub fn enter_phase(&mut self, name: &str) -> Result<Hold> {
        let phases = self.clock.with(|timeline| timeline.phases.clone());
        if phases.last().is_some_and(|current| current.name == name) {
            return Ok(self.hold(phases.len() - 1));
        }
        ensure!(phases.len() < MAX_PHASES, "a boot has {MAX_PHASES} phases at most");
        self.notice_mounts();
        self.record_all_mounts();
        let begin = || {
            // Times are in whole milliseconds, and the current one belongs to the old phase.
            let start_ms = self.clock.now_ms() + 1;
            let mark = PhaseMark { name: name.to_owned(), start_ms, released_ms: None };
            self.clock.with(|timeline| timeline.phases.push(mark));
            start_ms
        };
        match &self.recorder {
            Some(recorder) => recorder.between_phases(begin),
            None => drop(begin()),
        }
        Ok(self.hold(phases.len()))
    }

    pub(super) fn hold(&self, mark: usize) -> Hold {
        let replay = self.replay.as_ref().map(|replay| replay.shared.clone());
        Hold { clock: self.clock.clone(), mark, replay, limit: self.setup.settings.wait_limit }
    }

    /// The unit that stands for the end of the boot is up.
    pub fn mark_booted(&self) {
        let now_ms = self.clock.now_ms();
        self.clock.with(|timeline| timeline.booted_ms = timeline.booted_ms.or(Some(now_ms)));
    }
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
        {
            let limit = self.limit.as_secs_f64();
            match replay.gate.wait(phase, self.limit) {
                Wait::Cleared => {}
                Wait::OutOfTime => log::warn!(
                    "phase {name} was not loaded within {limit} s, so it goes on without waiting"
                ),
                Wait::Stalled => {
                    log::warn!("a disk does not answer, so the boot does not wait for it")
                }
            }
        }
        while self.clock.now_ms() < start_ms {
            std::thread::sleep(Duration::from_micros(200));
        }
        let now_ms = self.clock.now_ms();
        self.clock.with(|at| *at.phases[self.mark].released_ms.get_or_insert(now_ms));
    }
}
