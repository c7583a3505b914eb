//! Loads a job's metadata ahead of its worker, with many requests under way at once.
//!
//! Walking a path waits for the disk at each name, and look-ups in one directory all wait for the
//! same block. So the scout first fetches what the file system can find by number, which needs no
//! walk. Then it visits the directories, and last it looks up every name, including those that the
//! workload only passes to `stat`.
//!
//! All of this only fills the kernel's caches. The worker looks each file up again by its path, so
//! a number that is out of date can never make it read the wrong file.

use super::{Job, JobFile, ReplayState};
use linux::files::lookup::{OpenMount, PathFd, Resolver, list};
use linux::fs::{FileSystem, MetadataKey};
use linux::kernel::Kernel;
use linux::sync::in_parallel;
use model::order::Order;
use model::plan::path::FilePath;
use model::plan::{FileKind, Plan, PlannedFile};
use model::units::PageRange;
use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;

/// A large plan is scouted in rounds, in the order of use, so that its first files come soon.
const FILES_PER_ROUND: usize = 8192;
/// A workload may open a huge directory and never list it.
const MAX_NAMES_LISTED: usize = 2048;
/// The extents of a file with more than this many may be listed in blocks outside its inode.
const EXTENTS_IN_AN_INODE: usize = 4;
/// Looking up a name that is not there reads the directory, as the workload's own misses will.
const ABSENT_NAME: &[u8] = b".bootprefetch-absent";

enum Errand<'a> {
    Fetch(&'a File, MetadataKey),
    Search(FilePath),
    List(&'a FilePath),
    LookUp(&'a FilePath),
    MapExtents(&'a FilePath, PageRange),
}

/// Returns when all is loaded, or soon after `should_stop` has become true.
pub(super) fn run(state: &ReplayState, job: &Job, should_stop: &(dyn Fn() -> bool + Sync)) {
    let planned = |file: &JobFile| &state.plan.files[file.index];
    let mut files: Vec<_> = job.files.iter().collect();
    files.order_by_key(|file| planned(file).opened);
    for round in files.chunks_mut(FILES_PER_ROUND) {
        round.order_by_key(|file| &file.volume.point);
        for files in round.chunk_by(|a, b| Arc::ptr_eq(&a.volume, &b.volume)) {
            let (volume, kernel) = (&files[0].volume, &state.host.kernel);
            if should_stop() {
                return;
            }
            let Ok(mount) = Resolver::detached(&state.host).enter(volume) else { continue };
            let Ok(top) = kernel.reopen(mount.top()) else { continue };
            let files: Vec<_> = files.iter().map(|file| planned(file)).collect();
            let errands = errands(volume.file_system(), &top, &files, &state.plan);
            let mount = &*mount;
            in_parallel(state.settings.max_threads, &errands, |errand| {
                if !should_stop() {
                    errand.run(volume.file_system(), mount, kernel);
                }
            });
        }
    }
}

fn errands<'a>(
    file_system: &'static dyn FileSystem,
    top: &'a File,
    files: &[&'a PlannedFile],
    plan: &Plan,
) -> Vec<Errand<'a>> {
    let mut errands = Vec::new();
    // The disk has no data to read until the first files are found, so later phases wait their turn.
    for phase in files.chunk_by(|a, b| a.opened.phase == b.opened.phase) {
        let placed: Vec<_> = phase.iter().filter_map(|file| file.placement.as_ref()).collect();
        let keys = file_system.metadata_keys(&placed);
        errands.extend(keys.into_iter().map(|key| Errand::Fetch(top, key)));
        errands.extend(walks(phase, plan));
    }
    errands
}

/// The errands that walk a path: first to each directory, from the top down, and then to the files.
fn walks<'a>(files: &[&'a PlannedFile], plan: &Plan) -> Vec<Errand<'a>> {
    let (mut names_in, mut names, mut listed) = (BTreeMap::new(), Vec::new(), Vec::new());
    for file in files {
        let is_wanted = !plan.is_name_on_trial(file);
        let is_dir = file.kind == FileKind::Directory && is_wanted;
        let dir = if is_dir { Some(file.path.clone()) } else { file.path.parent() };
        let count: &mut usize = names_in.entry(dir.unwrap_or_else(FilePath::root)).or_default();
        if is_dir && !plan.is_only_looked_up(file) {
            listed.push(Errand::List(&file.path));
        } else if is_wanted && !is_dir {
            names.push((*count, visit(file)));
            *count += 1;
        }
    }
    // The names are taken from each directory in turn, so that they wait for different blocks.
    names.order_by_key(|(turn, _)| *turn);
    let mut dirs: Vec<_> = names_in.into_keys().collect();
    dirs.order_by_key(|dir| dir.as_path().iter().count());
    let searches = dirs.iter().filter_map(|dir| dir.join(ABSENT_NAME)).map(Errand::Search);
    searches.chain(listed).chain(names.into_iter().map(|(_, errand)| errand)).collect()
}

/// A read is not sent to the disk before its extent is known. `reorder` leaves a large file with
/// many extents, and the worker would wait for each such file's list in turn.
fn visit(file: &PlannedFile) -> Errand<'_> {
    let extents = file.placement.as_ref().map_or(0, |placement| placement.extents.len());
    match file.bounds().filter(|_| extents > EXTENTS_IN_AN_INODE) {
        Some(pages) => Errand::MapExtents(&file.path, pages),
        None => Errand::LookUp(&file.path),
    }
}

impl Errand<'_> {
    /// A failure is of no interest here. The worker meets it too, if it matters.
    fn run(&self, file_system: &dyn FileSystem, mount: &OpenMount, kernel: &Kernel) {
        let open = |path, kind| PathFd::check(mount.look_up(path), kind)?.open(kernel);
        match self {
            Self::Fetch(top, key) => file_system.fetch_metadata(top.as_fd(), *key),
            Self::Search(absent) => drop(mount.look_up(absent)),
            Self::LookUp(path) => drop(mount.look_up(path)),
            Self::List(path) => {
                if let Ok(dir) = open(path, FileKind::Directory) {
                    list(&dir).take(MAX_NAMES_LISTED).for_each(drop);
                }
            }
            Self::MapExtents(path, pages) => {
                if let Ok(file) = open(path, FileKind::Read) {
                    drop(file_system.extents(file.as_fd(), *pages));
                }
            }
        }
    }
}
