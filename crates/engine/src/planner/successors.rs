//! Finds the files that have replaced planned ones under new names: after an update, when segments
//! roll, or in a directory that has a fresh name at each start.
//!
//! Only files that have appeared since the last recording began are considered, and each planned
//! file gets at most one successor. A wrong guess is short-lived, since the next recording shows
//! what is really used.

use linux::Host;
use linux::files::lookup::{Resolver, list};
use linux::files::status::Status;
use linux::mounts::volume::Volumes;
use model::order::Order;
use model::plan::pages::PageSet;
use model::plan::path::FilePath;
use model::plan::span::FileRole;
use model::plan::trace::Traces;
use model::plan::versions::{Standing, stem, successors};
use model::plan::{FileKind, Plan, PlannedFile};
use model::units::Pages;
use rustix::fs::{AtFlags, FileType, SeekFrom, seek};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::File;
use std::time::{Duration, Instant};

/// A user can nest thousands of directories at little cost.
const MAX_DEPTH: usize = 32;
/// The most names that one search reads, in all directories together.
const MAX_NAMES_READ: usize = 500_000;
/// A shutdown waits for the search, and listing a directory can take a seek.
const TIME_LIMIT: Duration = Duration::from_secs(5);
/// How many new directories are tried as the successor of one that has gone.
const MAX_DIRS_TRIED: usize = 64;

type Name = Vec<u8>;

struct SuccessorSearch<'a> {
    host: &'a Host,
    volumes: &'a Volumes,
    resolver: Resolver<'a>,
    /// Names count as new from this date on. None if there is no date to compare with.
    since: Option<i64>,
    /// True if a name that still exists needs no successor.
    is_for_missing: bool,
    known_mount_points: &'a BTreeSet<FilePath>,
    names_left: usize,
    deadline: Instant,
    /// The new paths, by index into the plan's files.
    found: Vec<(usize, FilePath)>,
    mount_points: BTreeSet<FilePath>,
}

/// A planned file during the walk down the tree: its index in the plan, and the part of its path
/// that is still ahead.
type PathRest<'a> = (usize, &'a [u8]);

/// Adds the successors to `plan`. Returns the directories on which the successors of mounted images
/// will be mounted.
pub(super) fn add(
    plan: &mut Plan,
    host: &Host,
    volumes: &Volumes,
    traces: &Traces,
) -> BTreeSet<FilePath> {
    let mut search = SuccessorSearch {
        is_for_missing: false,
        known_mount_points: &traces.mount_points,
        ..SuccessorSearch::new(host, volumes, traces.began_ns, TIME_LIMIT)
    };
    // Images get no successors, because after any change the same offsets in a packed image hold
    // something else.
    let files = plan.files.iter().enumerate().filter(|(_, file)| file.role != FileRole::Image);
    search.run(files.map(|(index, file)| (index, &file.path.as_bytes()[1..])).collect());
    let mut added = BTreeMap::new();
    for (index, path) in std::mem::take(&mut search.found) {
        if plan.file(&path).is_none() && !added.contains_key(&path) {
            let size = search.size_of(&path);
            added.insert(path.clone(), carried_over(&plan.files[index], path, size));
        }
    }
    if !search.has_time() {
        log::warn!(
            "the search for updated files was ended after {} s; the next run learns the rest",
            TIME_LIMIT.as_secs()
        );
    }
    plan.files.extend(added.into_values());
    plan.files.order_by(|a, b| a.path.cmp(&b.path));
    search.mount_points
}

/// The successors of those of `paths` that no longer exist. Each comes with its path's number.
pub(crate) fn of_missing<'a>(
    paths: impl Iterator<Item = (usize, &'a FilePath)>,
    host: &Host,
    volumes: &Volumes,
    since: Option<i64>,
    time_limit: Duration,
) -> Vec<(usize, FilePath)> {
    let mut search = SuccessorSearch::new(host, volumes, since, time_limit);
    search.run(paths.map(|(number, path)| (number, &path.as_bytes()[1..])).collect());
    search.found
}

/// Gives the traced files that no longer exist the names of their successors.
pub(super) fn rename_missing(
    traces: &mut Traces,
    host: &Host,
    volumes: &Volumes,
    since: Option<i64>,
) {
    let mut by_boot: BTreeMap<u64, Vec<_>> = BTreeMap::new();
    for (boot, file) in traces.files_mut().filter(|(_, file)| file.role != FileRole::Image) {
        by_boot.entry(boot).or_default().push(file);
    }
    let deadline = Instant::now() + TIME_LIMIT;
    // Each run had its own generation of the names, and all lead to the present one.
    for mut files in by_boot.into_values().rev() {
        let paths = files.iter().map(|file| &file.path).enumerate();
        let time_left = deadline.saturating_duration_since(Instant::now());
        for (index, path) in of_missing(paths, host, volumes, since, time_left) {
            files[index].path = path;
        }
    }
}

impl<'a> SuccessorSearch<'a> {
    fn new(host: &'a Host, volumes: &'a Volumes, since: Option<i64>, time_limit: Duration) -> Self {
        static NONE: BTreeSet<FilePath> = BTreeSet::new();
        Self {
            host,
            volumes,
            resolver: Resolver::new(host),
            since,
            is_for_missing: true,
            known_mount_points: &NONE,
            names_left: MAX_NAMES_READ,
            deadline: Instant::now() + time_limit,
            found: Vec::new(),
            mount_points: BTreeSet::new(),
        }
    }

    fn has_time(&self) -> bool {
        Instant::now() < self.deadline
    }

    /// Follows all paths at once. Below a renamed directory, names may have changed again.
    fn run(&mut self, files: Vec<PathRest>) {
        let mut pending = vec![(FilePath::root(), 0, false, files)];
        while let Some((dir, depth, is_renamed, files)) = pending.pop() {
            let mut by_name: BTreeMap<&[u8], Vec<PathRest>> = BTreeMap::new();
            for (index, rest) in files {
                let mut parts = rest.splitn(2, |&byte| byte == b'/');
                match parts.next() {
                    Some(name @ [_, ..]) => {
                        by_name
                            .entry(name)
                            .or_default()
                            .push((index, parts.next().unwrap_or_default()));
                    }
                    _ if is_renamed => self.found.push((index, dir.clone())),
                    _ => {}
                }
            }
            let renames = self.renames(&dir, is_renamed, &by_name);
            for (name, mut files) in by_name {
                let new_name = renames.get(name).map(Vec::as_slice);
                if new_name.is_none() && !is_renamed {
                    files.retain(|(_, rest)| !rest.is_empty());
                }
                if !files.is_empty()
                    && depth < MAX_DEPTH
                    && let Some(path) = dir.join(new_name.unwrap_or(name))
                {
                    if dir.join(name).is_some_and(|old| self.known_mount_points.contains(&old)) {
                        self.mount_points.insert(path.clone());
                    }
                    pending.push((path, depth + 1, is_renamed || new_name.is_some(), files));
                }
            }
        }
    }

    /// The successors of those of the `planned` names that have one in `dir`.
    fn renames(
        &mut self,
        dir: &FilePath,
        is_renamed: bool,
        planned: &BTreeMap<&[u8], Vec<PathRest>>,
    ) -> HashMap<Name, Name> {
        // There is no date to compare with in a renamed directory, or for an imported plan. Every
        // name there counts as new.
        let since = self.since.filter(|_| !is_renamed);
        let may_change = |(name, files): (&&[u8], &Vec<PathRest>)| {
            stem(name).is_some() || inner_path(files).is_some()
        };
        let opened = planned.iter().any(may_change).then(|| self.open_if_changed(dir, since));
        let Some(opened) = opened.flatten() else { return HashMap::new() };
        let is_gone = |name: &[u8]| Status::at(&opened, name, AtFlags::SYMLINK_NOFOLLOW).is_err();
        let gone: Vec<_> =
            planned.keys().copied().filter(|name| self.has_time() && is_gone(name)).collect();
        if self.is_for_missing && gone.is_empty() {
            return HashMap::new();
        }
        let mut renames = self.renames_by_stem(&opened, since, planned.keys().copied());
        let mut lost_dirs: Vec<_> = gone
            .into_iter()
            .filter(|name| !renames.contains_key(*name))
            .filter_map(|name| Some((name, inner_path(&planned[name])?)))
            .collect();
        let Some(since) = since.filter(|_| !lost_dirs.is_empty()) else { return renames };
        // A random name says nothing, so a directory's successor is known by what lies in it.
        for name in self
            .new_dirs(&opened, since)
            .into_iter()
            .filter(|name| !planned.contains_key(&name[..]))
        {
            let mut holds = |inner: &[u8]| {
                let path = dir.join(&name).and_then(|dir| dir.join(inner));
                path.is_some_and(|path| self.exists(&path))
            };
            if let Some(at) =
                lost_dirs.iter().take(MAX_DIRS_TRIED).position(|(_, inner)| holds(inner))
            {
                renames.insert(lost_dirs.remove(at).0.to_vec(), name);
            }
        }
        renames
    }

    /// The directories in `dir` that have been made or renamed since that date, the newest first.
    fn new_dirs(&mut self, dir: &File, since: i64) -> Vec<Name> {
        let mut dirs = Vec::new();
        // The search by stems may have listed the directory already.
        let rewound = seek(dir, SeekFrom::Start(0)).is_ok();
        for (name, kind) in list(dir).take(if rewound { self.names_left } else { 0 }) {
            self.names_left -= 1;
            if kind.is_dir()
                && self.has_time()
                && let Ok(status) = Status::at(dir, &name, AtFlags::SYMLINK_NOFOLLOW)
                && status.changed_ns >= since
            {
                dirs.push((Reverse(status.changed_ns), name));
            }
        }
        dirs.sort_unstable();
        dirs.into_iter().take(MAX_DIRS_TRIED).map(|(_, name)| name).collect()
    }

    /// Pairs names that differ only in their numbers and hashes.
    fn renames_by_stem<'n>(
        &mut self,
        opened: &File,
        since: Option<i64>,
        planned: impl Iterator<Item = &'n [u8]>,
    ) -> HashMap<Name, Name> {
        let mut families: HashMap<Name, BTreeSet<&[u8]>> = HashMap::new();
        for (stem, name) in planned.filter_map(|name| Some((stem(name)?, name))) {
            families.entry(stem).or_default().insert(name);
        }
        let mut renames = HashMap::new();
        if families.is_empty() {
            return renames;
        }
        let mut present: HashMap<Name, BTreeSet<Name>> = HashMap::new();
        for (name, _) in list(opened).take(self.names_left) {
            // Half a listing would make the names in the other half seem to be gone.
            if !self.has_time() {
                return renames;
            }
            self.names_left -= 1;
            if let Some(stem) = stem(&name).filter(|stem| families.contains_key(stem)) {
                present.entry(stem).or_default().insert(name);
            }
        }
        for (stem, present) in present {
            let planned = &families[&stem];
            let has_lost_one = planned.iter().any(|name| !present.contains(*name));
            let mut family = Vec::new();
            for &name in planned {
                // Without a date to compare with, a planned name needs a successor only if it is
                // gone, and we cannot see that a series has rolled.
                let standing = match (present.contains(name), since) {
                    (true, Some(_)) if !self.is_for_missing => Standing::Planned,
                    (true, _) => Standing::Old,
                    (false, Some(_)) => Standing::Gone,
                    (false, None) => Standing::Planned,
                };
                family.push((name, standing));
            }
            for name in present.iter().filter(|name| !planned.contains(&name[..])) {
                if !self.has_time() {
                    return renames;
                }
                let Ok(status) = Status::at(opened, name, AtFlags::SYMLINK_NOFOLLOW) else {
                    continue;
                };
                if status.kind == FileType::Symlink {
                    continue;
                }
                // A rename does not change a file's birth time. So if a planned name is gone, we go
                // by the change time.
                let came = status.born_ns.filter(|_| !has_lost_one).unwrap_or(status.changed_ns);
                let is_new = since.is_none_or(|since| came >= since);
                family.push((name, if is_new { Standing::New(came) } else { Standing::Old }));
            }
            let pairs = successors(&family).into_iter();
            renames.extend(pairs.map(|(old, new)| (old.to_vec(), new.to_vec())));
        }
        renames
    }

    /// Opens `dir` if it has changed since the given date. It is opened without the mounts inside
    /// it, so that listing it asks no other file system.
    fn open_if_changed(&mut self, dir: &FilePath, since: Option<i64>) -> Option<File> {
        let volume = self.volumes.holding(dir).filter(|_| self.has_time())?;
        let found = self.resolver.find(volume, dir, FileKind::Directory).ok()?;
        if since.is_some_and(|since| found.status.changed_ns < since) {
            return None;
        }
        found.without_mounts().ok()?.open(&self.host.kernel).ok()
    }

    fn exists(&mut self, path: &FilePath) -> bool {
        let Some(volume) = self.volumes.holding(path).filter(|_| self.has_time()) else {
            return false;
        };
        self.resolver.enter(volume).is_ok_and(|mount| mount.look_up(path).is_ok())
    }

    fn size_of(&mut self, path: &FilePath) -> Option<Pages> {
        let volume = self.volumes.holding(path).filter(|_| self.has_time())?;
        let found = self.resolver.find(volume, path, FileKind::Read).ok()?;
        Some(found.status.stamp.size.pages_ceil())
    }
}

/// `size` is None if the new file cannot be seen just now.
fn carried_over(old: &PlannedFile, path: FilePath, size: Option<Pages>) -> PlannedFile {
    let mut new = PlannedFile { path, proven: PageSet::default(), placement: None, ..old.clone() };
    if let Some(size) = size {
        new.resize(size);
    }
    new
}

/// The longest path that goes on below a name, if that is a directory.
fn inner_path<'a>(files: &[PathRest<'a>]) -> Option<&'a [u8]> {
    files
        .iter()
        .map(|(_, rest)| *rest)
        .filter(|rest| !rest.is_empty())
        .max_by_key(|rest| rest.len())
}
