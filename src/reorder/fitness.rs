//! Whether a file system is one on which a move is safe, even if the power fails.

use anyhow::{Context, Result, ensure};
use linux::Host;
use linux::files::lookup::Resolver;
use linux::fs::MoveMethod;
use linux::mounts::volume::Volume;
use linux::sys::mapping::machine_page;
use rustix::fs::{StatVfsMountFlags, fstatvfs};
use std::sync::Arc;

/// Returns the way in which its pages move.
pub(crate) fn check(host: &Host, volume: &Arc<Volume>) -> Result<MoveMethod> {
    let (file_system, kind) = (volume.file_system(), &volume.kind);
    let method = file_system.move_method();
    let method =
        method.with_context(|| format!("{kind} is not supported, only ext4, xfs and btrfs"))?;
    let top = host.kernel.reopen(Resolver::new(host).enter(volume)?.top())?;
    let status = fstatvfs(&top)?;
    ensure!(!status.f_flag.contains(StatVfsMountFlags::RDONLY), "it is mounted read-only");
    ensure!(status.f_frsize <= machine_page().bytes().0, "its blocks are larger than a page");
    file_system.check_moves(&host.kernel, volume, &top)?;
    Ok(method)
}
