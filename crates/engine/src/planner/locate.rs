//! Finds where a plan's files lie today, and drops those that are gone.

use linux::Host;
use linux::files::lookup::Resolver;
use linux::files::status::Status;
use linux::fs::DeviceMetadata;
use linux::mounts::volume::{Volume, Volumes};
use model::order::Order;
use model::plan::pages::PageSet;
use model::plan::path::FilePath;
use model::plan::placement::Placement;
use model::plan::span::overlapping;
use model::plan::{FileKind, MetadataBlocks, Plan, PlannedFile, Skip};
use model::units::{PageRange, Pages};
use rustix::fs::OFlags;
use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

/// Directories are planned up to this size. A larger one is indexed, so a look-up reads only a few
/// of its blocks.
const MAX_DIR_SIZE: Pages = Pages(64);
/// The limit is lower if the recorder has seen which blocks were used, because guessing then only
/// adds waste.
const MAX_DIR_SIZE_IF_RECORDED: Pages = Pages(2);
/// Directories past these limits are left to ordinary look-ups. A user can nest thousands at little
/// cost.
const MAX_DIR_DEPTH: usize = 32;
const MAX_DIRS: usize = 100_000;

/// Gives each file its current addresses. Files under one of the `mount_points` that is not mounted
/// just now keep their addresses from the `previous` plan.
pub(crate) fn locate(
    plan: &mut Plan,
    host: &Host,
    volumes: &Volumes,
    mount_points: &BTreeSet<FilePath>,
    previous: &Plan,
) {
    let unmounted: Vec<_> = mount_points.iter().filter(|p| !volumes.is_mounted(p)).collect();
    let mut resolver = Resolver::new(host);
    plan.files.retain_mut(|file| {
        let placed = match volumes.holding(&file.path) {
            Some(volume) => place(host, &mut resolver, volume, file),
            None => Err(Skip::Unreadable),
        };
        let is_unmounted = || unmounted.iter().any(|point| file.path.starts_with(point));
        file.placement = match placed {
            Ok(placement) => Some(placement),
            Err(skip) if skip != Skip::Unreadable && !is_unmounted() => return false,
            Err(_) => previous.file(&file.path).and_then(|known| known.placement.clone()),
        };
        true
    });

    let mut located = Vec::new();
    for (volume, format) in volumes.with_metadata() {
        let Ok(file_system) = resolver.file_system(volume) else { continue };
        let recorded = plan.metadata_of(file_system);
        let max_dir = if recorded.is_some() { MAX_DIR_SIZE_IF_RECORDED } else { MAX_DIR_SIZE };
        let computed = lookup_blocks(plan, host, volumes, (volume, format), max_dir);
        let ranges = recorded.into_iter().chain(&computed).flat_map(PageSet::ranges);
        located.push(MetadataBlocks { file_system, pages: ranges.collect() });
    }
    if !unmounted.is_empty() {
        for old in &previous.metadata {
            if located.iter().all(|new| new.file_system != old.file_system) {
                located.push(old.clone());
            }
        }
    }
    located.retain(|blocks| !blocks.pages.is_empty());
    located.order_by_key(|blocks| blocks.file_system);
    plan.metadata = located;
}

fn place(
    host: &Host,
    resolver: &mut Resolver,
    volume: &Arc<Volume>,
    file: &PlannedFile,
) -> Result<Placement, Skip> {
    let found = match resolver.find(volume, &file.path, file.kind) {
        // A link has no pages, but following it needs its inode.
        Err(Skip::Symlink) if file.spans.is_empty() && file.kind == FileKind::Read => {
            let link = resolver.enter(volume).and_then(|mount| mount.look_up(&file.path));
            let stamp = link.and_then(Status::of).map_err(|_| Skip::Symlink)?.stamp;
            return Ok(Placement { stamp, extents: Vec::new() });
        }
        found => found?,
    };
    let mut extents = Vec::new();
    if let Some(mut bounds) = file.bounds().filter(|_| !volume.is_remote) {
        let growth = file.growth(found.status.stamp.size.pages_ceil());
        bounds.end = growth.map_or(bounds.end, |growth| growth.end);
        // squashfs has no addresses to give.
        extents = volume
            .file_system()
            .extents(found.open(&host.kernel)?.as_fd(), bounds)
            .unwrap_or_default();
        extents
            .retain(|extent| file.is_whole || !overlapping(&file.spans, extent.pages).is_empty());
    }
    Ok(Placement { stamp: found.status.stamp, extents })
}

/// The inode and directory blocks that looking up the plan's files on one device reads.
fn lookup_blocks(
    plan: &Plan,
    host: &Host,
    volumes: &Volumes,
    (volume, format): (&Volume, &dyn DeviceMetadata),
    max_dir: Pages,
) -> Option<PageSet> {
    let is_on_device = |other: &&Arc<Volume>| other.device_number() == volume.device_number();
    let holding = |path: &FilePath| volumes.holding(path).filter(is_on_device);
    let (mut inodes, mut dirs) = (Vec::new(), BTreeSet::new());
    for file in plan.files.iter().filter(|file| holding(&file.path).is_some()) {
        if let Some(placement) = &file.placement {
            inodes.push(placement.stamp.inode);
            add_ancestors(file, &mut dirs);
        }
    }
    let mut resolver = Resolver::new(host);
    let mut blocks = Vec::new();
    let first_pages = PageRange::up_to(max_dir);
    for path in dirs.into_iter().filter_map(FilePath::new) {
        let Some(volume) = holding(&path) else { continue };
        let Ok(found) = resolver.find(volume, &path, FileKind::Directory) else { continue };
        inodes.push(found.status.stamp.inode);
        let Ok(dir) = found.open(&host.kernel) else { continue };
        for extent in volume.file_system().extents(dir.as_fd(), first_pages).unwrap_or_default() {
            blocks.extend(extent.address.pages(extent.pages.intersection(first_pages).bytes()));
        }
    }
    let device = volume.device.as_ref()?.open(&host.kernel, OFlags::empty()).ok()?;
    Some(format.inode_pages(&device, &inodes)?.ranges().chain(blocks).collect())
}

/// Adds the directories on the way to `file`, and itself if it is one.
fn add_ancestors<'a>(file: &'a PlannedFile, dirs: &mut BTreeSet<&'a [u8]>) {
    let path = file.path.as_path();
    let too_deep = path.iter().count().saturating_sub(MAX_DIR_DEPTH);
    let itself = usize::from(file.kind != FileKind::Directory);
    for dir in path.ancestors().skip(too_deep.max(itself)).take(MAX_DIRS - dirs.len()) {
        // A known directory's own ancestors are known too.
        if !dirs.insert(dir.as_os_str().as_bytes()) {
            break;
        }
    }
}
