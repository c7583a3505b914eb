//! File systems that come and go during a session.

use super::Session;
use crate::host::volume::Volume;
use crate::store::Workload;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// An open that we have yet to hear of makes `umount` fail. So a boot's scripts get this long to
/// mount something, read it and unmount it, before we begin to listen.
const GRACE: Duration = Duration::from_secs(1);

pub(super) struct Newcomer {
    volume: Arc<Volume>,
    lasts_at: Instant,
}

impl Session {
    /// Records and replays what has been mounted since the last call, and lets go of what has left.
    pub fn notice_mounts(&mut self) {
        let before = self.volumes.clone();
        self.rescan();
        let gained = !self.volumes.iter().all(|new| before.has(new));
        let lost = !before.iter().all(|old| self.volumes.has(old));
        if gained {
            self.disks.notice(&self.setup.host, &self.volumes);
            self.follow_late_plan();
            let is_boot = self.setup.workload == Workload::Boot;
            let replay = self.replay.as_ref().map(|replay| replay.shared.clone());
            let files = || replay.iter().flat_map(|replay| &replay.plan.files);
            self.record_newcomers(|Newcomer { volume, .. }| {
                !is_boot || files().any(|file| file.path.below(volume.point.as_bytes()).is_some())
            });
        }
        if let Some(replay) = self.replay.as_mut().filter(|_| gained || lost) {
            replay.cover(&self.volumes);
        }
    }

    pub(super) fn record_all_mounts(&mut self) {
        self.record_newcomers(|_| true);
    }

    /// Returns when to call again, if any is left.
    pub(super) fn record_lasting_newcomers(&mut self) -> Option<Duration> {
        let now = Instant::now();
        self.record_newcomers(|newcomer| newcomer.lasts_at <= now);
        self.newcomers.first().map(|next| next.lasts_at - now)
    }

    pub(super) fn rescan(&mut self) {
        let Ok(volumes) = self.volumes.rescan(&self.setup.host) else { return };
        let new = volumes.iter().filter(|volume| !self.volumes.has(volume)).cloned();
        let lasts_at = Instant::now() + GRACE;
        self.newcomers.retain(|newcomer| volumes.has(&newcomer.volume));
        self.newcomers.extend(new.map(|volume| Newcomer { volume, lasts_at }));
        self.volumes = volumes.into();
        self.recorder.iter().for_each(|recorder| recorder.set_volumes(&self.volumes));
    }

    fn record_newcomers(&mut self, is_due: impl Fn(&Newcomer) -> bool) {
        for Newcomer { volume, .. } in self.newcomers.extract_if(.., |newcomer| is_due(newcomer)) {
            self.recorder.iter().for_each(|recorder| recorder.watch(&volume));
        }
    }
}
