//! A session in the form in which it passes to another process.

use super::disks::DiskLog;
use super::trial::{Terms, Trial};
use super::{Session, Setup};
use crate::clock::{Clock, Timeline};
use crate::history::Role;
use crate::record::Recorder;
use crate::record::journal::Journal;
use crate::record::opens::Opens;
use crate::replay::Replay;
use crate::replay::stats::ReplayStats;
use crate::settings::cmdline::Mode;
use crate::store::envelope::Format;
use crate::store::kinds::{self, StoredKind};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::os::fd::{BorrowedFd, OwnedFd};

#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    pid: i32,
    timeline: Timeline,
    journal: Journal,
    stats: ReplayStats,
    trial: Option<Terms>,
    mode: Mode,
    role: Role,
    disks: DiskLog,
    notes: Vec<String>,
}

impl Format for Snapshot {
    const KIND: StoredKind = kinds::SNAPSHOT;

    fn check(&self) -> Result<(), &'static str> {
        let is_sound = self.timeline.is_sound() && self.journal.is_sound() && self.stats.is_sound();
        is_sound.then_some(()).ok_or("its parts do not fit together")
    }
}

impl Session {
    /// Stops the threads. Returns the state, and the fanotify group if there is one.
    pub fn suspend(&mut self) -> (Snapshot, Option<BorrowedFd<'_>>) {
        let stats = self.replay.as_mut().map(Replay::stop).unwrap_or_default();
        self.recorder.as_mut().map(Recorder::pause);
        let (journal, group) = self.recorder.as_ref().map(Recorder::snapshot).unzip();
        let snapshot = Snapshot {
            pid: std::process::id() as i32,
            timeline: self.clock.with(|timeline| timeline.clone()),
            journal: journal.unwrap_or_default(),
            stats,
            trial: self.trial.take().map(Trial::end),
            mode: self.mode,
            role: self.role,
            disks: self.disks.clone(),
            notes: [self.notes.clone(), crate::logging::warnings()].concat(),
        };
        (snapshot, group)
    }

    /// Carries on from another process's snapshot, once `carry_on` is called.
    pub fn adopt(setup: Setup, snapshot: Snapshot, group: Option<OwnedFd>) -> Result<Self> {
        let Snapshot { pid, mut timeline, journal, stats, trial, mode, role, disks, notes } =
            snapshot;
        // Whoever was held by the old process goes on when that one ends.
        timeline
            .phases
            .iter_mut()
            .for_each(|at| at.released_ms = at.released_ms.or(Some(at.start_ms)));
        let mut session = Self::new(setup, Clock::resume(timeline), mode, role)?;
        (session.disks, session.notes) = (disks, notes);
        if let Some(group) = group {
            session.arm(Opens::adopt(group, pid), journal)?;
        }
        if mode.replays()
            && let Ok(Some(plan)) = session.load_plan()
        {
            session.follow_midway(plan, stats);
        }
        session.trial =
            trial.and_then(|terms| Trial::begin(&session.setup, &session.volumes, terms));
        Ok(session)
    }
}
