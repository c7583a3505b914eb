//! Names an opened file by its path under our root, whichever namespace it was opened in.

use crate::host::Host;
use crate::host::lookup::{Resolver, Status};
use crate::host::volume::{Volume, Volumes};
use crate::plan::path::FilePath;
use crate::sys::handle;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

/// None for a file outside the root, or on a mount that does not count.
pub fn resolve<'a>(
    host: &Host,
    volumes: &'a Volumes,
    resolver: &mut Resolver,
    file: BorrowedFd,
    status: &Status,
) -> Option<(FilePath, &'a Arc<Volume>)> {
    let link = host.kernel.path_of(file)?;
    // Asked each time, because a switch of root changes it.
    let root = host.kernel.path_of(host.root.as_fd())?;
    let confirm = |resolver: &mut Resolver, path: FilePath| {
        let volume = volumes.holding(&path)?;
        let found = resolver.enter(volume).ok()?.look_up(&path).ok()?;
        (Status::of(found).ok()?.key() == status.key()).then_some((path, volume))
    };
    if let Some(own) = volumes.iter().find(|volume| volume.mount_id == status.mount_id) {
        let path = link.rerooted(&root)?;
        return volumes.holding(&path).filter(|on| Arc::ptr_eq(on, own)).map(|_| (path, own));
    }
    // Another namespace names the file from its own root, which is usually ours.
    let guesses = link.rerooted(&root).filter(|_| !root.is_root()).into_iter().chain([link]);
    if let Some(found) = guesses.into_iter().find_map(|guess| confirm(resolver, guess)) {
        return Some(found);
    }
    // It has bound the file somewhere else, so ask for the same file through our own mount.
    let candidates = volumes.iter().filter(|v| v.number == status.number || v.kind == "btrfs");
    candidates.into_iter().find_map(|volume| {
        let top = host.kernel.reopen(resolver.enter(volume).ok()?.top()).ok()?;
        let ours = handle::through_mount(file, top.as_fd()).ok()?;
        confirm(resolver, host.kernel.path_of(ours.as_fd())?.rerooted(&root)?)
    })
}
