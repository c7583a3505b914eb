//! Whether a file system is one on which a move is safe, even if the power fails.

use crate::host::Host;
use crate::host::ext4::Superblock;
use crate::host::lookup::Resolver;
use crate::host::volume::Volume;
use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{OFlags, StatVfsMountFlags, fstatvfs};
use std::sync::Arc;

pub(crate) fn check(host: &Host, volume: &Arc<Volume>) -> Result<()> {
    match volume.kind.as_str() {
        "ext4" => {}
        "xfs" => bail!(
            "xfs is not supported: it exchanges ranges only with an optional feature, and never safely for reflinks"
        ),
        "btrfs" => bail!(
            "btrfs is not supported: it gives no say in where blocks go, and moving them unshares snapshots"
        ),
        other => bail!("{other} is not supported, only ext4"),
    }
    let flags = fstatvfs(Resolver::new(host).enter(volume)?.top())?.f_flag;
    ensure!(!flags.contains(StatVfsMountFlags::RDONLY), "it is mounted read-only");
    let device = volume.device.as_ref().context("its device is not known")?;
    let superblock = device.open(&host.kernel, OFlags::empty()).ok();
    let superblock = superblock.as_ref().and_then(Superblock::read);
    let features = superblock.context("its superblock cannot be read")?.features;
    let options = host.kernel.proc.text(&format!("fs/ext4/{}/options", device.node));
    let options = options.context("its mount options cannot be read")?;
    let has = |option| options.lines().any(|line| line == option);

    ensure!(
        features.journal && !has("norecovery"),
        "it has no journal, so a power cut could damage files"
    );
    ensure!(has("barrier"), "it is mounted without barriers, so a power cut could damage files");
    ensure!(!has("data=journal"), "the kernel moves nothing under data=journal");
    ensure!(
        has("data=ordered"),
        "only under data=ordered does a page reach the disk before its new address does"
    );
    ensure!(
        !features.fast_commit,
        "it has fast commits, which do not record a move on every kernel"
    );
    ensure!(features.extents, "it has no extents");
    ensure!(!features.clusters, "the kernel moves nothing under bigalloc");
    ensure!(!has("dax") && !has("dax=always"), "the kernel moves nothing under DAX");
    Ok(())
}
