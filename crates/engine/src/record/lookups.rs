//! Finds the names that were looked up but never opened, as by `stat`. fanotify does not report
//! those.
//!
//! Such names stay in the kernel's dentry cache, and `RESOLVE_CACHED` (Linux 5.12) tells whether a
//! name is there. So we walk the tree at the end of the recording and ask about each name. That is
//! not needed on a file system whose used blocks `metadata` can record, unless those blocks may be
//! different in a clone.

use super::file::RecordedFile;
use super::metadata;
use crate::settings::Settings;
use crate::workload::LookupScope;
use linux::Host;
use linux::files::lookup::{LOOKUP_FLAGS, LOOKUP_RESOLVE, Resolver, list};
use linux::kernel::Kernel;
use linux::mounts::encryption::NameGuard;
use linux::mounts::volume::{Volume, Volumes};
use linux::sync::{in_parallel, lock};
use model::plan::FileKind;
use model::plan::opener::Opener;
use model::plan::path::FilePath;
use model::plan::trace::Lookups;
use model::units::to_usize;
use rustix::fs::{FileType, Mode, ResolveFlags, openat2};
use std::fs::File;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// If the dentry cache has grown by fewer names than this, a search is not worth its time.
const MIN_GAINED: u64 = 1000;
/// If more names than this are cached, an indexer has been at work, and the search is given up.
const MAX_FOUND: usize = 50_000;
const MAX_PATH_BYTES: usize = 4 << 20;
const MAX_NAMES_READ: usize = 400_000;
/// Listing a directory can take a seek, and whoever ended the recording is waiting.
const TIME_LIMIT: Duration = Duration::from_secs(3);

pub(crate) struct LookupSearch<'a> {
    pub host: &'a Host,
    pub volumes: &'a Volumes,
    pub settings: &'a Settings,
    pub guard: &'a NameGuard,
    pub scope: LookupScope,
    /// How much `cached_names` has grown during the recording.
    pub gained: u64,
}

/// How many names the whole machine has cached.
pub(crate) fn cached_names(kernel: &Kernel) -> u64 {
    let state = kernel.proc.text("sys/fs/dentry-state").unwrap_or_default();
    state.split_whitespace().next().and_then(|count| count.parse().ok()).unwrap_or(0)
}

impl LookupSearch<'_> {
    /// Searches the whole tree. If far more names are cached than the workload can have added, most
    /// were cached by others, and only the directories among the `opened` files are searched.
    /// Returns None if those hold too many as well.
    pub fn run(&self, opened: &[RecordedFile]) -> Option<Lookups> {
        if self.scope == LookupScope::Nowhere || self.gained < MIN_GAINED {
            return None;
        }
        let needy = self.volumes.iter().filter(|volume| self.is_needed_on(volume));
        let tops: Vec<_> = needy.map(|volume| volume.point.clone()).collect();
        let is_needed =
            |dir: &FilePath| self.volumes.holding(dir).is_some_and(|v| tops.contains(&v.point));
        let dirs = opened.iter().filter(|file| file.kind == FileKind::Directory);
        let dirs = dirs.map(|dir| dir.path.clone()).filter(is_needed);
        let everywhere =
            (self.scope != LookupScope::OpenedDirs).then(|| self.walk(tops.clone(), true));
        let mut found = everywhere.flatten().or_else(|| self.walk(dirs.collect(), false))?;
        // Replay loads a file system's recorded blocks only if the plan has a name on it, so its
        // mount point is added.
        let recorded = self.volumes.iter().filter(|volume| metadata::can_record(self.host, volume));
        found.extend(recorded.map(|volume| (volume.point.clone(), FileKind::Directory)));
        found.retain(|path, _| self.guard.allows_path(path));
        for file in opened {
            found.remove(&file.path);
        }
        Some(found)
    }

    fn is_needed_on(&self, volume: &Arc<Volume>) -> bool {
        // An image needs no search, because its own pages are recorded, including those that hold
        // its metadata. Listing a server's directory would itself cache all of its names.
        volume.image.is_none()
            && !volume.is_remote
            && (self.settings.learns_for_clones || !metadata::can_record(self.host, volume))
            && self.guard.allows_path(&volume.point)
    }

    /// Searches one level of the tree at a time. The directories of a level are listed in parallel,
    /// because most of their blocks have yet to be read from the disk.
    fn walk(&self, mut dirs: Vec<FilePath>, descends: bool) -> Option<Lookups> {
        let max_found = to_usize(self.gained.saturating_mul(2)).min(MAX_FOUND);
        let walk = Mutex::new(Walk::default());
        let began = Instant::now();
        let is_over_limit = |walk: &Walk| {
            walk.names_read > MAX_NAMES_READ
                || walk.found.len() > max_found
                || walk.path_bytes > MAX_PATH_BYTES
                || began.elapsed() > TIME_LIMIT
        };
        while !dirs.is_empty() {
            in_parallel(self.settings.max_threads, &dirs, |dir| {
                if is_over_limit(&lock(&walk)) {
                    return;
                }
                let Some(opened) = self.open(dir) else { return };
                for (name, kind) in list(&opened) {
                    let cached = self.cached(&opened, dir, &name, kind);
                    let walk = &mut *lock(&walk);
                    walk.add(cached);
                    if is_over_limit(walk) {
                        return;
                    }
                }
            });
            let walk = &mut *lock(&walk);
            if is_over_limit(walk) {
                return None;
            }
            dirs = if descends { std::mem::take(&mut walk.next_level) } else { Vec::new() };
        }
        let found = std::mem::take(&mut lock(&walk).found);
        log::debug!("{} cached names were found in {:?}", found.len(), began.elapsed());
        Some(found)
    }

    /// None if the directory is not to be searched.
    fn open(&self, dir: &FilePath) -> Option<File> {
        // The resolver uses a clone of the mount, so it also finds directories that other mounts
        // cover.
        let mut resolver = Resolver::detached(self.host);
        let entry = resolver.find(self.volumes.holding(dir)?, dir, FileKind::Directory).ok()?;
        let is_users = Opener::of_id(entry.status.owner) == Opener::User;
        let is_wanted = self.guard.allows(dir, entry.status.encrypted)
            && !(is_users && self.scope == LookupScope::System);
        is_wanted.then(|| entry.open(&self.host.kernel).ok())?
    }

    /// Returns the entry's path and kind, if it is in the dentry cache and may be planned.
    fn cached(
        &self,
        opened: &File,
        dir: &FilePath,
        name: &[u8],
        kind: FileType,
    ) -> Option<(FilePath, FileKind)> {
        let kind = match kind {
            FileType::Directory => FileKind::Directory,
            FileType::RegularFile | FileType::Symlink => FileKind::Read,
            _ => return None,
        };
        let path = dir.join(name).filter(|path| !self.volumes.is_mounted(path))?;
        // `NO_XDEV` would also refuse a name that is a mount point in another namespace, as /usr is
        // for each service with `ProtectSystem`.
        let cached_only = LOOKUP_RESOLVE.difference(ResolveFlags::NO_XDEV) | ResolveFlags::CACHED;
        openat2(opened, name, LOOKUP_FLAGS, Mode::empty(), cached_only).ok()?;
        (!self.settings.excludes(&path)).then_some((path, kind))
    }
}

#[derive(Default)]
struct Walk {
    found: Lookups,
    next_level: Vec<FilePath>,
    names_read: usize,
    path_bytes: usize,
}

impl Walk {
    /// Counts one entry of a directory, and keeps it if it was cached.
    fn add(&mut self, cached: Option<(FilePath, FileKind)>) {
        self.names_read += 1;
        let Some((path, kind)) = cached else { return };
        if kind == FileKind::Directory {
            self.next_level.push(path.clone());
        }
        self.path_bytes += path.as_bytes().len();
        self.found.insert(path, kind);
    }
}
