//! Carries a plan over an update, by adding the files that have replaced planned ones under new
//! names.
//!
//! Only files that have appeared since the last recording began are considered, and each planned
//! file gets at most one successor. A wrong guess is short-lived, since the next recording shows
//! what is really used.

use linux::Host;
use linux::files::lookup::{Resolver, list};
use linux::files::status::Status;
use linux::mounts::volume::Volumes;
use model::plan::pages::PageSet;
use model::plan::path::FilePath;
use model::plan::span::FileRole;
use model::plan::trace::Traces;
use model::plan::versions::{Standing, stem, successors};
use model::plan::{FileKind, Plan, PlannedFile};
use model::units::{PageRange, Pages};
use rustix::fs::{AtFlags, FileType};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::File;
use std::time::{Duration, Instant};

/// A user can nest thousands of directories at little cost.
const MAX_DEPTH: usize = 32;
/// The most names that one search reads, in all directories together.
const MAX_NAMES_READ: usize = 500_000;
/// A shutdown waits for the search, and listing a directory can take a seek.
const TIME_LIMIT: Duration = Duration::from_secs(5);
/// If a file was planned from its first page on, and its successor is at most this much longer, the
/// successor is planned whole.
const MAX_GROWTH: f64 = 1.25;

type Name = Vec<u8>;

struct SuccessorSearch<'a> {
    host: &'a Host,
    volumes: &'a Volumes,
    resolver: Resolver<'a>,
    traces: &'a Traces,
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
        host,
        volumes,
        resolver: Resolver::new(host),
        traces,
        names_left: MAX_NAMES_READ,
        deadline: Instant::now() + TIME_LIMIT,
        found: Vec::new(),
        mount_points: BTreeSet::new(),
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
    plan.files.sort_by(|a, b| a.path.cmp(&b.path));
    search.mount_points
}

impl SuccessorSearch<'_> {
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
            let renames = self.renames(&dir, is_renamed, by_name.keys().copied());
            for (name, mut files) in by_name {
                let new_name = renames.get(name).map(Vec::as_slice);
                if new_name.is_none() && !is_renamed {
                    files.retain(|(_, rest)| !rest.is_empty());
                }
                if !files.is_empty()
                    && depth < MAX_DEPTH
                    && let Some(path) = dir.join(new_name.unwrap_or(name))
                {
                    if dir.join(name).is_some_and(|old| self.traces.mount_points.contains(&old)) {
                        self.mount_points.insert(path.clone());
                    }
                    pending.push((path, depth + 1, is_renamed || new_name.is_some(), files));
                }
            }
        }
    }

    /// The successors of those of the `planned` names that have one in `dir`.
    fn renames<'n>(
        &mut self,
        dir: &FilePath,
        is_renamed: bool,
        planned: impl Iterator<Item = &'n [u8]>,
    ) -> HashMap<Name, Name> {
        let mut families: HashMap<Name, BTreeSet<&[u8]>> = HashMap::new();
        for (stem, name) in planned.filter_map(|name| Some((stem(name)?, name))) {
            families.entry(stem).or_default().insert(name);
        }
        // There is no date to compare with in a renamed directory, or for an imported plan. Every
        // name there counts as new.
        let since = self.traces.began_ns.filter(|_| !is_renamed);
        let mut renames = HashMap::new();
        let opened = if families.is_empty() { None } else { self.open_if_changed(dir, since) };
        let Some(opened) = opened else { return renames };
        let mut present: HashMap<Name, BTreeSet<Name>> = HashMap::new();
        for (name, _) in list(&opened).take(self.names_left) {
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
                // gone.
                let is_kept = since.is_none() && present.contains(name);
                family.push((name, if is_kept { Standing::Old } else { Standing::Planned }));
            }
            for name in present.iter().filter(|name| !planned.contains(&name[..])) {
                if !self.has_time() {
                    return renames;
                }
                let Ok(status) = Status::at(&opened, name, AtFlags::SYMLINK_NOFOLLOW) else {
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
        new.keep_only(&PageRange::up_to(size).into());
        let planned = new.pages();
        if planned == PageRange::up_to(planned.count()).into()
            && size <= planned.count().mul_f64(MAX_GROWTH) + Pages::ONE
            && let Some(last) = new.spans.last_mut()
        {
            last.pages.end = size;
        }
    }
    new
}
