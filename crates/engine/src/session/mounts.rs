//! Follows the file systems that are mounted and unmounted during a session.

use crate::setup::Setup;
use crate::store::STATE;
use anyhow::{Result, ensure};
use linux::Host;
use linux::logging::OrLog;
use linux::mounts::encryption::NameGuard;
use linux::mounts::volume::{Volume, Volumes};
use model::history::Obstacle;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// An unread fanotify event makes `umount` fail. So a boot's scripts get this long to mount
/// something, read it and unmount it, before we begin to record it.
const GRACE_PERIOD: Duration = Duration::from_secs(1);

pub struct Mounts {
    volumes: Arc<Volumes>,
    /// The volumes that are mounted but not recorded yet, oldest first, each with the end of its
    /// grace period.
    unrecorded: Vec<(Arc<Volume>, Instant)>,
    /// The volumes that have been unmounted. One is kept for each mount point and kind of storage.
    gone: Vec<Arc<Volume>>,
}

#[derive(Default)]
pub(crate) struct MountChange {
    pub gained: bool,
    pub lost: bool,
}

impl Mounts {
    pub fn scan(Setup { host, settings, workload, .. }: &Setup) -> Result<Self> {
        if !workload.policy().is_small {
            host.name_remote_mounts(&settings.remote_mounts);
        }
        let volumes = Volumes::scan(host)?;
        ensure!(
            volumes.iter().next().is_some(),
            "no file system at or under {} can be served: {}",
            host.root.outside("").display(),
            volumes.obstacle_to_boot().unwrap_or_default()
        );
        warn_of_named(host, &volumes);
        Ok(Self { volumes: Arc::new(volumes), unrecorded: Vec::new(), gone: Vec::new() })
    }

    pub fn volumes(&self) -> &Arc<Volumes> {
        &self.volumes
    }

    /// Says which of this session's names may be stored.
    pub(crate) fn name_guard(&self, host: &Host) -> NameGuard {
        NameGuard::for_storing_in(STATE, host, &self.volumes, &self.gone)
    }

    pub fn rescan(&mut self, host: &Host) -> MountChange {
        let Some(now) = self.volumes.rescan(host).or_log("list the mounts") else {
            return MountChange::default();
        };
        let new: Vec<_> = now.iter().filter(|v| !self.volumes.contains(v)).cloned().collect();
        let change = MountChange {
            gained: !new.is_empty(),
            lost: self.volumes.iter().any(|old| !now.contains(old)),
        };
        for old in self.volumes.iter().filter(|old| !now.contains(old)) {
            let is_alike =
                |gone: &Arc<Volume>| gone.point == old.point && gone.secrecy == old.secrecy;
            if !self.gone.iter().any(is_alike) {
                self.gone.push(old.clone());
            }
        }
        warn_of_named(host, &now);
        let grace_ends = Instant::now() + GRACE_PERIOD;
        self.unrecorded.retain(|(volume, _)| now.contains(volume));
        self.unrecorded.extend(new.into_iter().map(|volume| (volume, grace_ends)));
        self.volumes = Arc::new(now);
        change
    }

    /// Takes those of the unrecorded volumes that are wanted, for the caller to record.
    pub(crate) fn take_if(&mut self, is_wanted: impl Fn(&Volume) -> bool) -> Vec<Arc<Volume>> {
        let taken = self.unrecorded.extract_if(.., |(volume, _)| is_wanted(volume));
        taken.map(|(volume, _)| volume).collect()
    }

    /// Takes those that have outlasted their grace period.
    pub(crate) fn take_lasting(&mut self) -> Vec<Arc<Volume>> {
        let now = Instant::now();
        let taken = self.unrecorded.extract_if(.., |(_, grace_ends)| *grace_ends <= now);
        taken.map(|(volume, _)| volume).collect()
    }

    /// The time until the next volume's grace period ends.
    pub(crate) fn next_lasting(&self) -> Option<Duration> {
        self.unrecorded.first().map(|(_, grace_ends)| *grace_ends - Instant::now())
    }
}

/// The user expects these to be prefetched. Each warning is logged only once.
fn warn_of_named(host: &Host, volumes: &Volumes) {
    let uncached = volumes.unserved().filter(|mount| mount.obstacle == Obstacle::NoCache);
    for path in uncached.map(|mount| mount.point).chain(host.remote.named().iter().cloned()) {
        let is_mounted = volumes.unserved().any(|mount| path.starts_with(&mount.point));
        if let Some(obstacle) = volumes.obstacle_at(&path).filter(|_| is_mounted) {
            log::warn!("{obstacle}");
        }
    }
}
