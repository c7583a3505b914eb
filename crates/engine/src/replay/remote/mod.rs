//! Replays a mount whose files come from a server.
//!
//! There the cost is round trips: a look-up, an open and a read take one each, and the workload makes
//! them one after the other. So we make them in the order of use, many at once (`depth`). That is so
//! much quicker than the workload that it needs no head start.
//!
//! A client trusts a file's attributes for only a few seconds, and asks again after that. So while
//! the workload runs, we keep asking for those that it is about to need.

mod depth;

use super::gate::Slot;
use super::headroom::{Headroom, Shortage};
use super::stats::Load;
use super::worker::{MEMORY_CHECK_PERIOD, Stopped, UNHELD_PHASE};
use super::{Job, JobFile, ReplayState};
use crate::workload::Priority;
use depth::Depth;
use linux::files::lookup::{OpenMount, PathFd, Resolver, list};
use linux::files::root::will_need;
use linux::logging::OrLog;
use linux::storage::disk::DEFAULT_REQUEST;
use linux::sync::{in_parallel, lock};
use linux::sys::mapping::Mapping;
use linux::sys::process::yield_disk_and_processor;
use model::history::EngineKind;
use model::order::Order;
use model::plan::cost::Wait;
use model::plan::path::FilePath;
use model::plan::schedule::{Read, Splitter};
use model::plan::span::Moment;
use model::plan::{FileKind, PlannedFile, Skip};
use model::units::{DiskAddr, Millis, PageRange};
use rustix::fs::{fstat, readlinkat};
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

/// A large file is shared out among the threads, in parts of this many reads.
const READS_PER_ERRAND: usize = 8;
const MAX_NAMES_LISTED: usize = 2048;
const MAX_NAMES: usize = 100_000;
const ARRIVAL_CHECK_PERIOD: Duration = Duration::from_millis(5);
/// A read that has failed never arrives.
const MAX_WAIT_FOR_ARRIVAL: Duration = Duration::from_secs(3);
/// The attributes of this many names are kept fresh ahead of the workload.
const NAMES_AHEAD: usize = 256;
/// NFS trusts attributes for three seconds at first.
const RENEWAL_PERIOD: Duration = Duration::from_secs(1);
const PROGRESS_CHECK_PERIOD: Duration = Duration::from_millis(25);
/// A workload that has opened no planned file for this long is done with them.
const MAX_REST: Duration = Duration::from_secs(30);

/// Something to do for one path, by the time at which the workload needs it.
struct Errand<'a> {
    due: Millis,
    mount: &'a OpenMount,
    path: FilePath,
    /// Without any, the name is only looked up.
    reads: Vec<Read>,
}

struct RemoteWorker<'a> {
    state: &'a ReplayState,
    job: &'a Job,
    slot: Slot,
    stop: &'a AtomicBool,
    headroom: Mutex<Headroom<'a>>,
    is_starved: AtomicBool,
}

pub fn run(state: &ReplayState, job: &Job, slot: Slot, stop: &AtomicBool) -> Result<(), Stopped> {
    if state.priority == Priority::Idle {
        yield_disk_and_processor();
    }
    if job.strategy.wait != Wait::Always {
        state.gate.open_all(slot);
    }
    let mut resolver = Resolver::detached(&state.host);
    let entered =
        job.files.iter().filter_map(|file| Some((file, resolver.enter(&file.volume).ok()?)));
    let entered: Vec<_> = entered.collect();
    let Some((_, first)) = entered.first() else { return Ok(()) };
    let (headroom, is_starved) = (Mutex::new(Headroom::new(state)), AtomicBool::new(false));
    let worker = RemoteWorker { state, job, slot, stop, headroom, is_starved };
    let mut depth = Depth::new(first.top(), state.settings.max_threads);
    let mut done = Vec::new();
    for (phase, name) in state.plan.phases.iter().enumerate() {
        if name == UNHELD_PHASE {
            state.gate.open_all(slot);
        }
        let files = entered.iter().map(|(file, mount)| (*file, &**mount));
        let files =
            files.filter(|(file, _)| usize::from(worker.planned(file).opened.phase) == phase);
        let errands = worker.errands(&files.collect::<Vec<_>>(), &mut depth);
        depth.run(&errands, |errand| worker.carry_out(errand));
        state.gate.open(slot, phase + 1);
        done.extend(errands);
    }
    log::debug!("{}: a round trip of {:?}, and a depth of {}", job.disk, depth.quickest, depth.now);
    let mut stats = lock(&state.stats);
    if stats.engine == EngineKind::None {
        stats.engine = EngineKind::Fadvise;
    }
    drop(stats);
    if worker.is_starved.load(Relaxed) {
        return Err(Stopped::UnderPressure);
    }
    worker.renew_attributes(&done, depth.now);
    Ok(())
}

impl<'a> RemoteWorker<'a> {
    fn planned(&self, file: &JobFile) -> &'a PlannedFile {
        &self.state.plan.files[file.index]
    }

    fn should_stop(&self) -> bool {
        self.stop.load(Relaxed) || self.is_starved.load(Relaxed)
    }

    /// All that is to be done for these files, in the order of use.
    fn errands<'m>(
        &self,
        files: &[(&JobFile, &'m OpenMount)],
        depth: &mut Depth,
    ) -> Vec<Errand<'m>> {
        let ReplayState { phase_starts, wanted, stats, .. } = self.state;
        let splitter = Splitter {
            max_gap: self.job.strategy.model.max_gap(),
            max_request: DEFAULT_REQUEST,
            partition_start: DiskAddr(0),
            phase_starts,
        };
        let mut errands = self.unopened_names(files, depth);
        for &(file, mount) in files {
            let planned = self.planned(file);
            let loaded = lock(stats).loaded(&planned.path);
            let mut reads =
                splitter.reads((file.index, planned), None, &wanted[file.index], &loaded);
            reads.order_by_key(|read| read.time);
            let errand = |due, reads: &[Read]| Errand {
                due,
                mount,
                path: planned.path.clone(),
                reads: reads.to_vec(),
            };
            if reads.is_empty() {
                errands.push(errand(phase_starts.since_boot(planned.opened), &[]));
            }
            errands.extend(reads.chunks(READS_PER_ERRAND).map(|it| errand(it[0].time.ms, it)));
        }
        errands.order_by_key(|errand| errand.due);
        errands
    }

    /// A recording has only the files that were opened. A workload also examines what it finds in a
    /// directory that it has opened, and reaches its libraries through links beside them.
    fn unopened_names<'m>(
        &self,
        files: &[(&JobFile, &'m OpenMount)],
        depth: &mut Depth,
    ) -> Vec<Errand<'m>> {
        let ReplayState { host, plan, phase_starts, settings, .. } = self.state;
        // For each directory: when it is needed, its mount, and whether only its links are.
        let mut dirs = BTreeMap::new();
        for &(file, mount) in files {
            let PlannedFile { path, kind, opened, .. } = self.planned(file);
            let (dir, only_links) = match (kind, path.parent()) {
                (FileKind::Directory, _) => (path.clone(), false),
                (FileKind::Mapped, Some(parent)) => (parent, true),
                _ => continue,
            };
            let due = phase_starts.since_boot(*opened);
            let known = dirs.entry(dir).or_insert((due, mount, only_links));
            *known = (due.min(known.0), mount, only_links && known.2);
        }
        let mut dirs = Vec::from_iter(dirs);
        dirs.order_by_key(|(_, (due, ..))| *due);
        let errands = Mutex::new(Vec::new());
        depth.run(&dirs, |(dir, (due, mount, only_links))| {
            let found = PathFd::check(mount.look_up(dir), FileKind::Directory);
            let Ok(opened) = found.and_then(|found| found.open(&host.kernel)) else { return true };
            let names = list(&opened).take(MAX_NAMES_LISTED);
            let names = names.filter(|(_, kind)| !only_links || kind.is_symlink());
            let mut paths: Vec<_> = names.filter_map(|(name, _)| dir.join(&name)).collect();
            paths.retain(|path| plan.file(path).is_none() && !settings.excludes(path));
            let errands = &mut *lock(&errands);
            errands.extend(paths.into_iter().map(|path| Errand {
                due: *due,
                mount,
                path,
                reads: Vec::new(),
            }));
            self.state.gate.heartbeat(self.slot);
            errands.len() < MAX_NAMES && !self.should_stop()
        });
        std::mem::take(&mut lock(&errands))
    }

    /// Returns false if the replay is to end.
    fn carry_out(&self, errand: &Errand) -> bool {
        if errand.reads.is_empty() {
            examine(errand);
        } else if self.wait_for_memory(&errand.reads)
            && let Err(skip) = self.load(errand)
        {
            lock(&self.state.stats).file(&errand.path).skip = Some(skip);
        }
        self.state.gate.heartbeat(self.slot);
        !self.should_stop()
    }

    fn load(&self, Errand { mount, path, reads, .. }: &Errand) -> Result<(), Skip> {
        let found = PathFd::check(mount.look_up(path), FileKind::Read)?;
        let file = found.open(&self.state.host.kernel)?;
        let all = PageRange::up_to(found.status.stamp.size.pages_ceil());
        let reads = reads.iter().map(|read| Read { pages: read.pages.intersection(all), ..*read });
        let reads: Vec<_> = reads.filter(|read| !read.pages.is_empty()).collect();
        reads.iter().for_each(|read| will_need(file.as_fd(), read.pages));
        reads.iter().for_each(|read| self.wait_for_arrival(&file, read.pages));

        let ms = self.state.clock.as_ref().map_or(Millis::ZERO, |clock| clock.now());
        let mut stats = lock(&self.state.stats);
        let stats = stats.file(path);
        stats.key = Some(found.status.key());
        let load =
            |read: &Read| Load { pages: read.pages, time: Moment { ms, ..read.time }, info: () };
        stats.loads.extend(reads.iter().map(load));
        Ok(())
    }

    /// Without this wait, the depth would limit only the opens, and not the bytes under way.
    fn wait_for_arrival(&self, file: &File, pages: PageRange) {
        let (Ok(mapping), began) = (Mapping::new(file.as_fd(), pages), Instant::now()) else {
            return;
        };
        let is_missing = || mapping.resident().is_ok_and(|it| it.gaps(pages).next().is_some());
        while is_missing() && !self.should_stop() && began.elapsed() < MAX_WAIT_FOR_ARRIVAL {
            thread::sleep(ARRIVAL_CHECK_PERIOD);
        }
    }

    /// Returns false if the replay has ended meanwhile. The other threads wait for the lock.
    fn wait_for_memory(&self, reads: &[Read]) -> bool {
        let ReplayState { gate, clock, settings, .. } = self.state;
        let (mut headroom, began) = (lock(&self.headroom), Instant::now());
        while let Some(shortage) = headroom.shortage().filter(|_| !self.should_stop()) {
            gate.open_all(self.slot);
            thread::sleep(MEMORY_CHECK_PERIOD);
            let is_over =
                self.should_stop() || (clock.is_none() && began.elapsed() > settings.wait_limit);
            self.is_starved.fetch_or(is_over && shortage == Shortage::Pressure, Relaxed);
        }
        reads.iter().for_each(|read| headroom.add(read));
        !self.should_stop()
    }

    /// Follows the workload to its end. A name whose attributes still hold costs no round trip.
    fn renew_attributes(&self, errands: &[Errand], threads: usize) {
        let Some(clock) = &self.state.clock else { return };
        let places = errands.iter().enumerate().rev().map(|(place, errand)| (&errand.path, place));
        let places: HashMap<_, _> = places.collect();
        let (mut renewed_at, mut moved_at) = (vec![None::<Instant>; errands.len()], Instant::now());
        let mut reached = None;
        while !self.should_stop() && moved_at.elapsed() < MAX_REST {
            thread::sleep(PROGRESS_CHECK_PERIOD);
            let opened = lock(&clock.latest_remote_open).clone();
            let place = opened.and_then(|path| places.get(&path).copied());
            let Some(place) = place.filter(|&place| reached.replace(place) != Some(place)) else {
                continue;
            };
            moved_at = Instant::now();
            let mut due = Vec::new();
            for (errand, at) in errands.iter().zip(&mut renewed_at).skip(place).take(NAMES_AHEAD) {
                if at.is_none_or(|at| at.elapsed() >= RENEWAL_PERIOD) {
                    *at = Some(moved_at);
                    due.push(errand);
                }
            }
            in_parallel(threads.min(due.len().div_ceil(4)), &due, |errand| {
                if !self.should_stop() {
                    examine(errand);
                }
            });
        }
    }
}

/// Brings a name's attributes into the cache, and a link's text.
fn examine(errand: &Errand) {
    let Ok(found) = errand.mount.look_up(&errand.path) else { return };
    if fstat(&found)
        .is_ok_and(|status| rustix::fs::FileType::from_raw_mode(status.st_mode).is_symlink())
    {
        readlinkat(&found, c"", Vec::new()).or_log("read a link");
    }
}
