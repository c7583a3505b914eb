//! Finds out whether anything can be done for a system, so that every command gives the same reason.

use engine::settings::Settings;
use linux::Host;
use linux::files::status::Status;
use linux::mounts::volume::Volumes;
use rustix::fs::AtFlags;
use std::path::Path;
use std::sync::Arc;

/// Why no boot of this system can be prefetched. None if it can, or if it is only a directory or a
/// chroot on a builder, whose file system says nothing about its boots.
pub(crate) fn obstacle_to_boot(root_dir: &Path) -> Option<String> {
    let host = Arc::new(Host::open(root_dir).ok()?);
    let above = Status::at(&host.root, b"..", AtFlags::empty()).ok()?;
    // Above the caller's own root there is nothing to see, so a chroot never counts as a mount.
    let is_a_mount = above.mount_id != Status::of(&host.root).ok()?.mount_id;
    if !is_a_mount && !host.root.has_first_process() {
        return None;
    }
    host.name_remote_mounts(&Settings::load_what_is_valid(&host.root).0.remote_mounts);
    Volumes::scan(&host).ok()?.obstacle_to_boot()
}
