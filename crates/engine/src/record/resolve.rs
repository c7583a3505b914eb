//! Names an opened file by its path under our root, whichever namespace it was opened in.

use linux::Host;
use linux::files::lookup::Resolver;
use linux::files::status::Status;
use linux::mounts::volume::{Volume, Volumes};
use linux::sys::handle;
use model::plan::path::FilePath;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

/// Returns None for a file that is outside the root, or on a mount that we do not serve.
pub fn resolve<'a>(
    host: &Host,
    volumes: &'a Volumes,
    resolver: &mut Resolver,
    file: BorrowedFd,
    status: &Status,
) -> Option<(FilePath, &'a Arc<Volume>)> {
    let link = host.kernel.path_of(file)?;
    // The root's path is looked up each time, because a switch of root changes it.
    let root = host.kernel.path_of(host.root.as_fd())?;
    let confirm = |resolver: &mut Resolver, path: FilePath| {
        let volume = volumes.holding(&path)?;
        let found = resolver.enter(volume).ok()?.look_up(&path).ok()?;
        (Status::of(found).ok()?.key() == status.key()).then_some((path, volume))
    };
    if let Some(own) = volumes.iter().find(|volume| volume.mount_id == status.mount_id) {
        let path = link.rerooted(&root)?;
        // Another mount may have covered the file since it was opened.
        return Arc::ptr_eq(volumes.holding(&path)?, own).then_some((path, own));
    }
    // The file was opened in another mount namespace, which names it from its own root. That root
    // is usually the same as ours.
    if !root.is_root()
        && let Some(path) = link.rerooted(&root)
        && let Some(found) = confirm(resolver, path)
    {
        return Some(found);
    }
    if let Some(found) = confirm(resolver, link) {
        return Some(found);
    }
    // That namespace has bind-mounted the file somewhere else, so we reopen it by handle through
    // our own mount.
    let may_hold = |v: &&Arc<Volume>| v.number == status.number || v.file_system().has_subvolumes();
    let mut candidates = volumes.iter().filter(may_hold);
    candidates.find_map(|volume| {
        let top = host.kernel.reopen(resolver.enter(volume).ok()?.top()).ok()?;
        let ours = handle::through_mount(file, top.as_fd()).ok()?;
        let path = host.kernel.path_of(ours.as_fd())?.rerooted(&root)?;
        // An overlay also opens the underlying file in its layer. That open is left out, since the
        // file is recorded under the overlay's name.
        if volumes.is_in_a_layer(&path) { None } else { confirm(resolver, path) }
    })
}
