//! Whether a file system is one on which a move is safe, even if the power fails.

use anyhow::{Context, Result, anyhow, ensure};
use linux::Host;
use linux::files::lookup::Resolver;
use linux::fs::PageMover;
use linux::mounts::volume::Volume;
use rustix::fs::{StatVfsMountFlags, fstatvfs};
use std::sync::Arc;

pub(super) fn mover_of(volume: &Volume) -> Result<&'static dyn PageMover> {
    volume.file_system().mover().map_err(|why| anyhow!("{} {why}", volume.kind))
}

pub(crate) fn check(host: &Host, volume: &Arc<Volume>) -> Result<()> {
    let mover = mover_of(volume)?;
    let flags = fstatvfs(Resolver::new(host).enter(volume)?.top())?.f_flag;
    ensure!(!flags.contains(StatVfsMountFlags::RDONLY), "it is mounted read-only");
    mover.check(&host.kernel, volume.device.as_ref().context("its device is not known")?)
}
