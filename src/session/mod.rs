//! The one engine: replays a plan while it records, then learns. It serves boots, `run` and launches.

mod disks;
pub mod events;
mod follow;
mod launch;
mod learn;
mod locate;
mod mounts;
pub mod orders;
mod outcome;
mod phases;
pub mod publish;
mod snapshot;
pub mod transfer;
mod trial;

use crate::clock::Clock;
use crate::history::Role;
use crate::host::Host;
use crate::host::volume::Volumes;
use crate::plan::trace::Blocks;
use crate::record::journal::Journal;
use crate::record::limits::RecordingLimits;
use crate::record::opens::Opens;
use crate::record::{Recorder, metadata};
use crate::replay::Replay;
use crate::settings::Settings;
use crate::settings::cmdline::Mode;
use crate::store::Workload;
use anyhow::{Context, Result, bail};
use disks::DiskLog;
use mounts::Newcomer;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use trial::Trial;

pub use phases::Hold;
pub use snapshot::Snapshot;
pub use trial::undo_leftover;

/// Where, and for whom, a session runs.
#[derive(Clone)]
pub struct Setup {
    pub host: Arc<Host>,
    pub settings: Arc<Settings>,
    pub workload: Workload,
    pub runtime_dir: PathBuf,
}

pub struct Session {
    pub setup: Setup,
    clock: Arc<Clock>,
    volumes: Arc<Volumes>,
    /// Mounted and not recorded yet, the oldest first.
    newcomers: Vec<Newcomer>,
    recorder: Option<Recorder>,
    replay: Option<Replay>,
    /// The plan in use stands in for one whose file system is not mounted yet.
    awaits_plan: bool,
    trial: Option<Trial>,
    mode: Mode,
    role: Role,
    disks: DiskLog,
    /// The metadata that was cached before a command or a launch, and so is none of its doing.
    earlier_blocks: Option<JoinHandle<Vec<Blocks>>>,
    /// Warnings of the process that this one took over from.
    notes: Vec<String>,
}

impl Session {
    /// Does as much as it can, and logs why if that is less than everything.
    pub fn begin(setup: Setup, mode: Mode, phase: &str) -> Result<(Self, Hold)> {
        let mut session = Self::new(setup, Clock::start(phase), mode, Role::Control)?;
        if mode.records() {
            match Opens::new() {
                Ok(opens) => session.arm(opens, Journal::default())?,
                Err(error) => {
                    log::warn!("fanotify is not available, so nothing is learned: {error}")
                }
            }
        }
        if mode.replays() {
            session.follow_stored_plan();
        }
        if session.setup.workload != Workload::Boot && session.recorder.is_some() {
            let (host, volumes) = (session.setup.host.clone(), session.volumes.clone());
            let look = move || metadata::cached_blocks(&host, &volumes);
            session.earlier_blocks = thread::Builder::new().spawn(look).ok();
        }
        session.carry_on()?;
        let hold = session.hold(0);
        Ok((session, hold))
    }

    fn new(setup: Setup, clock: Clock, mode: Mode, role: Role) -> Result<Self> {
        let volumes = Volumes::scan(&setup.host)?;
        if volumes.iter().next().is_none() {
            let root = setup.host.root.outside("");
            bail!("no file system at or under {} is on a local disk", root.display());
        }
        Ok(Self {
            setup,
            clock: Arc::new(clock),
            volumes: Arc::new(volumes),
            newcomers: Vec::new(),
            recorder: None,
            replay: None,
            awaits_plan: false,
            trial: None,
            mode,
            role,
            disks: DiskLog::default(),
            earlier_blocks: None,
            notes: Vec::new(),
        })
    }

    fn arm(&mut self, opens: Opens, journal: Journal) -> Result<()> {
        let Setup { host, settings, workload, .. } = &self.setup;
        let allowance = match workload {
            Workload::Boot => RecordingLimits::BOOT,
            Workload::Command(_) => RecordingLimits::COMMAND,
            Workload::App(_) => RecordingLimits::LAUNCH,
        };
        let recorder = Recorder::new(host, settings, &self.clock, opens, journal, allowance)?;
        recorder.set_volumes(&self.volumes);
        self.volumes.iter().for_each(|volume| recorder.watch(volume));
        self.disks.notice(host, &self.volumes);
        self.recorder = Some(recorder);
        Ok(())
    }

    /// Starts the threads, at first or after `suspend`.
    pub fn carry_on(&mut self) -> Result<()> {
        if let Some(replay) = &mut self.replay {
            replay.cover(&self.volumes);
        }
        // A plan may yet turn up, when its file system is mounted.
        let may_replay =
            self.replay.is_some() || (self.awaits_plan && !self.setup.host.root.exists("/var/lib"));
        let started = self.recorder.as_mut().map_or(Ok(()), |recorder| recorder.run(may_replay));
        started.context("cannot start the recorder")
    }

    /// Does what is due. Returns when to call again, or None once the time limit is reached.
    pub fn attend(&mut self) -> Option<Duration> {
        let progress_ms = self.replay.as_ref().and_then(|replay| replay.shared.progress_ms());
        self.trial.take_if(|trial| trial.is_over(progress_ms.unwrap_or(u64::MAX)));
        let elapsed = Duration::from_millis(self.clock.now_ms().into());
        let left = self.setup.settings.limit.checked_sub(elapsed)?;
        let left = self.record_lasting_newcomers().map_or(left, |next| next.min(left));
        Some(if self.trial.is_some() { left.min(trial::CHECK_PERIOD) } else { left })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.replay.as_mut().map(Replay::stop);
    }
}

/// Where the history goes when the state cannot be written, as on a read-only system.
pub fn volatile_history(runtime_dir: &Path) -> PathBuf {
    runtime_dir.join("boot.history")
}
