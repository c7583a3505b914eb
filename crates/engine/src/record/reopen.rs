//! Opens a recorded file again for a sample, whatever has become of its name.

use super::RecorderState;
use super::file::RecordedFile;
use super::resolve::resolve;
use linux::files::lookup::{PathFd, Resolver};
use linux::mounts::volume::{Volume, Volumes};
use model::plan::span::FileRole;
use model::plan::{FileKind, Skip};
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;

/// Returns None if there is nothing to sample.
pub(super) fn open(
    state: &RecorderState,
    volumes: &Volumes,
    resolver: &mut Resolver,
    recorded: &mut RecordedFile,
) -> Option<File> {
    if recorded.changed || recorded.is_gone || recorded.kind == FileKind::Directory {
        return None;
    }
    let volume = volumes.holding(&recorded.path)?;
    match resolver.open(volume, &recorded.path) {
        Ok((file, status)) if status.stamp == recorded.stamp => Some(file),
        // The same inode has been written. Its birth time is checked because a new file may have
        // been given the old one's number.
        Ok((file, status)) if status.key() == recorded.key && !state.is_made_meanwhile(&status) => {
            recorded.role = recorded.role.max(FileRole::Written);
            Some(file)
        }
        // If its file system has gone, or its path now leads to another, what was seen still holds.
        Err(Skip::Unreadable) => None,
        _ if volume.number != recorded.key.0 && !volume.file_system().has_many_numbers() => None,
        _ if recorded.is_new => {
            recorded.changed = true;
            None
        }
        found => {
            let file = by_handle(state, volumes, volume, recorded, found.is_err());
            recorded.is_gone = file.is_none();
            file
        }
    }
}

/// Opens a file that has lost its name. If the next run will only find it under another, such as a
/// hard link's source or a name in a renamed directory, it is recorded under that from now on.
fn by_handle(
    RecorderState { host, settings, .. }: &RecorderState,
    volumes: &Volumes,
    volume: &Arc<Volume>,
    recorded: &mut RecordedFile,
    is_name_unused: bool,
) -> Option<File> {
    // The kernel gives a file's path only through a mount that is attached.
    let mut resolver = Resolver::new(host);
    let top = host.kernel.reopen(resolver.enter(volume).ok()?.top()).ok()?;
    let found = PathFd::check(recorded.handle?.open(top.as_fd()), FileKind::Read).ok()?;
    let file = found.open(&host.kernel).ok()?;
    let has_dir = resolver.find(volume, &recorded.path.parent()?, FileKind::Directory).is_ok();
    // In a directory that stays, a file that is moved away usually makes room for its successor.
    if is_name_unused
        && (recorded.is_linked || !has_dir)
        && let Some((path, holder)) =
            resolve(host, volumes, &mut resolver, file.as_fd(), &found.status)
        && resolver.open(holder, &path).is_ok_and(|(_, status)| status.key() == recorded.key)
    {
        recorded.changed = settings.excludes(&path);
        recorded.path = path;
    }
    Some(file)
}
