//! Keeps names from encrypted storage out of files that are not encrypted.
//!
//! We cannot recognise every way of encrypting, so the test is the other way round: storage counts
//! as plain only if every layer of it is known to be. A name from any other storage may be written
//! only to a place that is encrypted for certain, or that lies under the same kinds of layers.

use super::volume::{Volume, Volumes};
use crate::Host;
use crate::files::walk::Walker;
use model::order::Order;
use model::plan::path::FilePath;
use std::collections::BTreeSet;
use std::sync::Arc;

/// The layer that is known to encrypt: dm-crypt or fscrypt.
const ENCRYPTION: &str = "encryption";
/// The device mapper's targets that store what they are given.
const PLAIN_TARGETS: &str = "cache clone delay dust ebs era error flakey integrity linear \
    log-writes mirror multipath raid snapshot snapshot-merge snapshot-origin striped switch thin \
    thin-pool unstriped vdo verity writecache zero zoned";

/// The kinds of storage layer under a device that encrypt, or that might.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Secrecy {
    /// The layers that at least some of the device's data passes through.
    in_part: BTreeSet<String>,
    /// The layers that all of the device's data passes through.
    wholly: BTreeSet<String>,
}

impl Secrecy {
    pub fn encrypted() -> Self {
        Self::unknown(ENCRYPTION)
    }

    /// For a layer that we cannot see through, such as `fuse.gocryptfs` or `nbd`.
    pub fn unknown(kind: &str) -> Self {
        let layers = BTreeSet::from([kind.to_owned()]);
        Self { in_part: layers.clone(), wholly: layers }
    }

    pub(crate) fn of_mapper_target(kind: &str) -> Self {
        match kind {
            "crypt" => Self::encrypted(),
            _ if PLAIN_TARGETS.split(' ').any(|plain| plain == kind) => Self::default(),
            _ => Self::unknown(&format!("dm-{kind}")),
        }
    }

    /// Combines two stacked layers, so that all data passes through both.
    pub fn above(mut self, below: Self) -> Self {
        self.in_part.extend(below.in_part);
        self.wholly.extend(below.wholly);
        self
    }

    /// Combines devices that lie side by side, so that each holds a part of the data.
    pub(crate) fn spread_over(parts: impl IntoIterator<Item = Self>) -> Self {
        let beside = |one: Self, other: Self| Self {
            in_part: &one.in_part | &other.in_part,
            wholly: &one.wholly & &other.wholly,
        };
        parts.into_iter().reduce(beside).unwrap_or_default()
    }

    pub fn is_encrypted(&self) -> bool {
        self.in_part.contains(ENCRYPTION)
    }

    fn protects(&self, source: &Self) -> bool {
        self.wholly.contains(ENCRYPTION) || source.in_part.is_subset(&self.wholly)
    }
}

/// Decides which file names may be written to a given place, such as the state directory.
pub struct NameGuard {
    is_place_encrypted: bool,
    /// Mount points, deepest first, and whether names from each may be written.
    mounts: Vec<(FilePath, bool)>,
    /// The mount points whose own paths may not be written.
    secret_points: BTreeSet<FilePath>,
}

impl NameGuard {
    /// `place` need not exist yet. `gone` are volumes that have been unmounted since names were
    /// taken from them.
    pub fn for_storing_in(
        place: &str,
        host: &Host,
        volumes: &Volumes,
        gone: &[Arc<Volume>],
    ) -> Self {
        let walker = Walker::new(host);
        let place = FilePath::new(place.as_bytes()).and_then(|place| walker.follow(&place));
        let place = match place {
            // Memory is as safe as encryption, because what is written there never reaches a disk.
            Some(end) if volumes.is_in_memory(&end.path) => Secrecy::encrypted(),
            Some(end) => secrecy_of(&end.path, &walker, volumes),
            None => Secrecy::default(),
        };
        let is_secret_dir = |dir: FilePath| !place.protects(&secrecy_of(&dir, &walker, volumes));
        // The path of a mount point consists of names from the file systems above it. A mount point
        // directly under the root, such as /usr or /home, is no secret.
        let is_secret_point = |point: &FilePath| {
            let dirs = std::iter::successors(point.parent(), FilePath::parent);
            dirs.filter(|dir| !dir.is_root()).any(is_secret_dir)
        };
        let all = || volumes.iter().chain(gone);
        let unserved = volumes.unserved().map(|mount| mount.point);
        let points = all().map(|volume| volume.point.clone()).chain(unserved);
        let secret_points: BTreeSet<_> = points.filter(is_secret_point).collect();
        let is_allowed = |volume: &Volume| {
            place.protects(&volume.secrecy) && !secret_points.contains(&volume.point)
        };
        let mut mounts: Vec<_> = all().map(|at| (at.point.clone(), is_allowed(at))).collect();
        // If two volumes have been mounted on one point, the one that forbids its names must be
        // found first.
        mounts.order_by(|a, b| b.0.cmp(&a.0).then(a.1.cmp(&b.1)));
        Self { is_place_encrypted: place.protects(&Secrecy::encrypted()), mounts, secret_points }
    }

    /// `is_encrypted` is what was seen of the file itself, as with fscrypt.
    pub fn allows(&self, path: &FilePath, is_encrypted: bool) -> bool {
        self.is_place_encrypted || (!is_encrypted && self.allows_path(path))
    }

    pub fn allows_path(&self, path: &FilePath) -> bool {
        let holder = self.mounts.iter().find(|(point, _)| path.starts_with(point));
        holder.is_none_or(|(_, is_allowed)| *is_allowed)
    }

    /// Decides about a single file that the caller has not examined yet.
    pub fn allows_file(place: &str, host: &Host, path: &FilePath) -> anyhow::Result<bool> {
        let volumes = Volumes::scan(host)?;
        let is_encrypted = secrecy_of(path, &Walker::new(host), &volumes).is_encrypted();
        Ok(Self::for_storing_in(place, host, &volumes, &[]).allows(path, is_encrypted))
    }

    pub fn allows_mount_point(&self, point: &FilePath) -> bool {
        !self.secret_points.contains(point)
    }

    pub fn warn_of_refusal(place: &str) {
        log::warn!("files that are or may be encrypted are not learned, because {place} is not");
    }
}

/// The encrypting layers under `path`, which must contain no links. If it does not exist, its
/// nearest existing ancestor counts.
fn secrecy_of(path: &FilePath, walker: &Walker, volumes: &Volumes) -> Secrecy {
    let mut ancestors = std::iter::successors(Some(path.clone()), FilePath::parent);
    let status = ancestors.find_map(|path| walker.follow(&path)?.status);
    let has_fscrypt = status.is_some_and(|status| status.encrypted);
    let own = if has_fscrypt { Secrecy::encrypted() } else { Secrecy::default() };
    own.above(volumes.secrecy_at(path))
}

#[cfg(test)]
mod tests {
    use super::Secrecy;

    #[test]
    fn a_name_may_go_only_where_it_is_as_well_protected() {
        let [plain, crypt, odd] = ["linear", "crypt", "default-key"].map(Secrecy::of_mapper_target);
        let half = Secrecy::spread_over([plain.clone(), crypt.clone()]);
        let fuse = Secrecy::unknown("fuse.gocryptfs");
        let sources = [&plain, &crypt, &odd, &half, &fuse];
        let allowed = |place: &Secrecy| sources.map(|source| place.protects(source));
        assert_eq!(allowed(&plain), [true, false, false, false, false]);
        assert_eq!(allowed(&half), [true, false, false, false, false]);
        assert_eq!(allowed(&odd), [true, false, true, false, false]);
        assert_eq!(allowed(&plain.clone().above(crypt.clone())), [true; 5]);
    }
}
