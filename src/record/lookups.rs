//! Finds the names that were only looked up, as by `stat`. No event tells of those.
//!
//! They stay in the kernel's cache of names, and `RESOLVE_CACHED` (Linux 5.12) says whether a name
//! is in it. Where `metadata` can record the blocks themselves, this is not needed.

use super::file::RecordedFile;
use super::metadata;
use crate::host::Host;
use crate::host::kernel::Kernel;
use crate::host::lookup::{LOOKUP_FLAGS, LOOKUP_RESOLVE, Resolver, list};
use crate::host::volume::{Volume, Volumes};
use crate::plan::FileKind;
use crate::plan::path::FilePath;
use crate::plan::trace::Lookups;
use crate::settings::Settings;
use crate::units::to_usize;
use rustix::fs::{FileType, Mode, ResolveFlags, openat2};
use std::sync::Arc;

/// Fewer new names than this are not worth a search.
const MIN_GAINED: u64 = 1000;
/// More than this is the work of an indexer.
const MAX_FOUND: usize = 50_000;
const MAX_NAMES_READ: usize = 400_000;

pub(crate) struct LookupSearch<'a> {
    host: &'a Host,
    volumes: &'a Volumes,
    settings: &'a Settings,
    may_store_encrypted: bool,
    max_found: usize,
}

/// How many names the whole machine has cached.
pub(crate) fn cached_names(kernel: &Kernel) -> u64 {
    let state = kernel.proc.text("sys/fs/dentry-state").unwrap_or_default();
    state.split_whitespace().next().and_then(|count| count.parse().ok()).unwrap_or(0)
}

impl<'a> LookupSearch<'a> {
    /// `gained` is what `cached_names` has grown by. None if that is too little.
    pub(crate) fn new(
        host: &'a Host,
        volumes: &'a Volumes,
        settings: &'a Settings,
        may_store_encrypted: bool,
        gained: u64,
    ) -> Option<Self> {
        let max_found = to_usize(gained.saturating_mul(2)).min(MAX_FOUND);
        (gained >= MIN_GAINED).then_some(Self {
            host,
            volumes,
            settings,
            may_store_encrypted,
            max_found,
        })
    }

    /// If far more is cached than the workload can have added, most of it is none of its doing.
    /// Then only the directories among its `opened` files count. None if those hold too much too.
    pub(crate) fn run(&self, opened: &[RecordedFile]) -> Option<Lookups> {
        let needy = self.volumes.iter().filter(|volume| self.is_needed_on(volume));
        let tops: Vec<_> = needy.map(|volume| volume.point.clone()).collect();
        let is_needed =
            |dir: &FilePath| self.volumes.holding(dir).is_some_and(|v| tops.contains(&v.point));
        let dirs = opened.iter().filter(|file| file.kind == FileKind::Directory);
        let dirs = dirs.map(|dir| dir.path.clone()).filter(is_needed);
        let mut found =
            self.walk(tops.clone(), true).or_else(|| self.walk(dirs.collect(), false))?;
        // Replay loads the recorded blocks only of a file system that the plan has a name on.
        let recorded = self.volumes.iter().filter(|volume| metadata::can_record(self.host, volume));
        found.extend(recorded.map(|volume| (volume.point.clone(), FileKind::Directory)));
        for file in opened {
            found.remove(&file.path);
        }
        Some(found)
    }

    fn is_needed_on(&self, volume: &Arc<Volume>) -> bool {
        // The pages of an image are recorded, whatever they hold.
        volume.image.is_none()
            && !metadata::can_record(self.host, volume)
            && (self.may_store_encrypted || !volume.is_encrypted())
    }

    fn walk(&self, mut dirs: Vec<FilePath>, descends: bool) -> Option<Lookups> {
        let (mut found, mut names_read) = (Lookups::new(), 0);
        let mut resolver = Resolver::detached(self.host);
        let cached_only = LOOKUP_RESOLVE | ResolveFlags::CACHED;
        while let Some(dir) = dirs.pop() {
            // A copy of the mount also shows what other mounts cover.
            let Some(volume) = self.volumes.holding(&dir) else { continue };
            let Ok(entry) = resolver.find(volume, &dir, FileKind::Directory) else { continue };
            if entry.status.encrypted && !self.may_store_encrypted {
                continue;
            }
            let Ok(opened) = entry.open(&self.host.kernel) else { continue };
            for (name, kind) in list(&opened) {
                names_read += 1;
                if names_read > MAX_NAMES_READ || found.len() > self.max_found {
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
                    found.insert(path, kind);
                }
            }
        }
        Some(found)
    }
}
