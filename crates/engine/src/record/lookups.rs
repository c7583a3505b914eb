//! Finds the names that were looked up but never opened, as by `stat`. fanotify does not report
//! those.
//!
//! Such names stay in the kernel's dentry cache, and `RESOLVE_CACHED` (Linux 5.12) tells whether a
//! name is there. So we walk the tree at the end of the recording and ask about each name. That is
//! not needed on a file system whose used blocks `metadata` can record.

use super::file::RecordedFile;
use super::metadata;
use crate::settings::Settings;
use crate::workload::LookupScope;
use linux::Host;
use linux::files::lookup::{LOOKUP_FLAGS, LOOKUP_RESOLVE, Resolver, list};
use linux::kernel::Kernel;
use linux::mounts::encryption::NameGuard;
use linux::mounts::volume::{Volume, Volumes};
use model::plan::FileKind;
use model::plan::opener::Opener;
use model::plan::path::FilePath;
use model::plan::trace::Lookups;
use model::units::to_usize;
use rustix::fs::{FileType, Mode, ResolveFlags, openat2};
use std::sync::Arc;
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
        // its metadata.
        volume.image.is_none()
            && !metadata::can_record(self.host, volume)
            && self.guard.allows_path(&volume.point)
    }

    fn walk(&self, mut dirs: Vec<FilePath>, descends: bool) -> Option<Lookups> {
        let (mut found, mut names_read, mut path_bytes) = (Lookups::new(), 0, 0);
        let max_found = to_usize(self.gained.saturating_mul(2)).min(MAX_FOUND);
        let began = Instant::now();
        let mut resolver = Resolver::detached(self.host);
        let cached_only = LOOKUP_RESOLVE | ResolveFlags::CACHED;
        while let Some(dir) = dirs.pop() {
            // The resolver uses a clone of the mount, so it also finds directories that other
            // mounts cover.
            let Some(volume) = self.volumes.holding(&dir) else { continue };
            let Ok(entry) = resolver.find(volume, &dir, FileKind::Directory) else { continue };
            let is_users = Opener::of_id(entry.status.owner) == Opener::User;
            if !self.guard.allows(&dir, entry.status.encrypted)
                || (is_users && self.scope == LookupScope::System)
            {
                continue;
            }
            let Ok(opened) = entry.open(&self.host.kernel) else { continue };
            for (name, kind) in list(&opened) {
                names_read += 1;
                if names_read > MAX_NAMES_READ
                    || found.len() > max_found
                    || path_bytes > MAX_PATH_BYTES
                    || began.elapsed() > TIME_LIMIT
                {
                    return None;
                }
                let kind = match kind {
                    FileType::Directory => FileKind::Directory,
                    FileType::RegularFile => FileKind::Read,
                    _ => continue,
                };
                if openat2(&opened, &name[..], LOOKUP_FLAGS, Mode::empty(), cached_only).is_ok()
                    && let Some(path) = dir.join(&name)
                    && !self.settings.excludes(&path)
                    && !self.volumes.is_mounted(&path)
                {
                    if descends && kind == FileKind::Directory {
                        dirs.push(path.clone());
                    }
                    path_bytes += path.as_bytes().len();
                    found.insert(path, kind);
                }
            }
        }
        Some(found)
    }
}
