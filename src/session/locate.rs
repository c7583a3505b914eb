//! Finds where a plan's files lie today, and drops those that are gone.

use crate::history::Skip;
use crate::host::Host;
use crate::host::ext4::{Superblock, pages_of};
use crate::host::lookup::{Resolver, vet};
use crate::host::volume::{Volume, Volumes};
use crate::plan::pages::{PAGE_BYTES, PageSet, length};
use crate::plan::path::FilePath;
use crate::plan::trace::{Blocks, FileKind};
use crate::plan::{Placement, Plan, PlannedFile};
use crate::sys::fiemap;
use rustix::fs::OFlags;
use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

/// A larger directory is indexed, so a look-up reads only a few of its blocks.
const MAX_DIR_PAGES: u64 = 64;
/// Where the blocks in use have been observed, guessing at whole directories only adds waste.
const MAX_DIR_PAGES_WHEN_OBSERVED: u64 = 2;
/// Other directories are left to the look-ups. A user can nest thousands at little cost.
const DEEPEST_DIR: usize = 32;
const MAX_DIRS: usize = 100_000;

/// Files on a file system that is not mounted just now keep what `previous` says of them.
pub fn locate(
    plan: &mut Plan,
    host: &Host,
    volumes: &Volumes,
    mount_points: &BTreeSet<FilePath>,
    previous: &Plan,
) {
    let away: Vec<_> = mount_points.iter().filter(|point| !volumes.is_mounted(point)).collect();
    let mut resolver = Resolver::new(host);
    plan.files.retain_mut(|file| {
        let is_away = || away.iter().any(|point| file.path.below(point.as_bytes()).is_some());
        match volumes.holding(&file.path).map(|volume| place(host, &mut resolver, volume, file)) {
            Some(Ok(placement)) => file.placement = Some(placement),
            Some(Err(skip)) if skip != Skip::Unreadable && !is_away() => return false,
            _ => {
                let known = previous.position(&file.path).map(|at| &previous.files[at]);
                file.placement = known.and_then(|known| known.placement.clone());
            }
        }
        true
    });
    let mut located = Vec::new();
    for volume in volumes.ext_devices() {
        let Ok(file_system) = resolver.enter(volume).and_then(|at| at.file_system()) else {
            continue;
        };
        let observed = plan.metadata.iter().find(|blocks| blocks.file_system == file_system);
        let most = observed.map_or(MAX_DIR_PAGES, |_| MAX_DIR_PAGES_WHEN_OBSERVED);
        let computed = lookup_blocks(plan, host, volumes, volume, most).unwrap_or_default();
        let pages = observed.map_or(computed.clone(), |observed| observed.pages.union(&computed));
        located.push(Blocks { file_system, pages });
    }
    if !away.is_empty() {
        let is_new = |old: &&Blocks| located.iter().all(|new| new.file_system != old.file_system);
        located.extend(previous.metadata.iter().filter(is_new).cloned().collect::<Vec<_>>());
    }
    located.retain(|blocks| !blocks.pages.is_empty());
    located.sort_by_key(|blocks| blocks.file_system);
    plan.metadata = located;
}

fn place(
    host: &Host,
    resolver: &mut Resolver,
    volume: &Arc<Volume>,
    file: &PlannedFile,
) -> Result<Placement, Skip> {
    let found = resolver.enter(volume).map_err(|_| Skip::Unreadable)?.look_up(&file.path);
    let (found, status) = vet(found, file.kind == FileKind::Directory)?;
    let mut extents = Vec::new();
    if let Some((first, last)) = file.spans.first().zip(file.spans.last()) {
        let opened = host.kernel.reopen(found.as_fd()).map_err(|_| Skip::Unreadable)?;
        // squashfs has no addresses to give.
        extents =
            fiemap::extents(opened.as_fd(), first.pages.start..last.pages.end).unwrap_or_default();
        extents.retain(|extent| !file.spans_in(&extent.pages).is_empty());
    }
    Ok(Placement { stamp: status.stamp, extents })
}

/// The inode and directory blocks that looking up the plan's files on one ext4 device reads.
fn lookup_blocks(
    plan: &Plan,
    host: &Host,
    volumes: &Volumes,
    on: &Volume,
    most_dir_pages: u64,
) -> Option<PageSet> {
    let holding = |path: &FilePath| volumes.holding(path).filter(|at| at.number == on.number);
    let (mut inodes, mut dirs) = (Vec::new(), BTreeSet::new());
    for file in &plan.files {
        let Some(placement) = holding(&file.path).and(file.placement.as_ref()) else { continue };
        inodes.push(placement.stamp.inode);
        let path = file.path.as_path();
        let skipped = path.iter().count().saturating_sub(DEEPEST_DIR);
        let way = path.ancestors().skip(skipped.max((file.kind != FileKind::Directory).into()));
        for dir in way.take(MAX_DIRS - dirs.len()) {
            if !dirs.insert(dir.as_os_str().as_bytes()) {
                break;
            }
        }
    }
    let mut resolver = Resolver::new(host);
    let blocks = dirs.iter().filter_map(|dir| {
        let dir = &FilePath::new(dir)?;
        let (found, status) = vet(resolver.enter(holding(dir)?).ok()?.look_up(dir), true).ok()?;
        inodes.push(status.stamp.inode);
        let opened = host.kernel.reopen(found.as_fd()).ok()?;
        let extents = fiemap::extents(opened.as_fd(), 0..most_dir_pages).ok()?;
        Some(extents.into_iter().filter_map(move |extent| {
            let pages = extent.pages.start..extent.pages.end.min(most_dir_pages);
            pages_of(extent.address, length(&pages) * PAGE_BYTES)
        }))
    });
    let blocks: PageSet = blocks.flatten().collect();
    let device = on.device.as_ref()?.open(&host.kernel, OFlags::empty()).ok()?;
    Some(Superblock::read(&device)?.inode_pages(&device, inodes.into_iter()).union(&blocks))
}
