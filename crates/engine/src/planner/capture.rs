//! Makes a plan of the pages that are in use just now, with no recording before it.

use crate::clock;
use crate::record::limits::RecordingLimits;
use crate::record::probe::Probe;
use crate::record::resolve::resolve;
use crate::setup::Setup;
use crate::store::{self, Writer};
use anyhow::{Result, bail, ensure};
use linux::files::lookup::{Resolver, list};
use linux::files::status::{FileKey, Status};
use linux::mounts::encryption::NameGuard;
use linux::mounts::volume::Volumes;
use linux::process::Process;
use linux::sys::lru::drain_all_processors;
use model::plan::opener::Opener;
use model::plan::path::FilePath;
use model::plan::span::{Access, FileRole, Use};
use model::plan::trace::{Recording, TracedFile, Traces};
use model::plan::{FileKind, Plan, Skip, logs};
use model::units::{Bytes, Millis, PageRange};
use rustix::fs::FileType;
use std::collections::HashSet;
use std::os::fd::AsFd;

const PHASE: &str = "capture";

struct Capture<'a> {
    setup: &'a Setup,
    volumes: &'a Volumes,
    resolver: Resolver<'a>,
    probe: Probe,
    guard: NameGuard,
    limits: RecordingLimits,
    seen: HashSet<FileKey>,
    files: Vec<TracedFile>,
}

/// Takes the used pages at and under `paths`, and in the files that `pids` have open or mapped.
/// They count as one run, so the plan is what the last three captures or runs found.
pub fn capture(setup: &Setup, paths: &[FilePath], pids: &[i32]) -> Result<Plan> {
    let Setup { host, workload, .. } = setup;
    let (volumes, began_ns) = (&Volumes::scan(host)?, Some(clock::date_ns()));
    let mut capture = Capture {
        setup,
        volumes,
        resolver: Resolver::new(host),
        probe: Probe::new(&host.kernel)?,
        guard: NameGuard::for_storing_in(store::STATE, host, volumes, &[]),
        limits: RecordingLimits::of(workload.policy()),
        seen: HashSet::new(),
        files: Vec::new(),
    };
    drain_all_processors();
    for path in paths {
        capture.add_tree(path)?;
    }
    for file in pids.iter().flat_map(|&pid| Process { host, pid }.files()) {
        if let Ok(status) = Status::of(&file)
            && !capture.seen.contains(&status.key())
            && let Some((path, _)) =
                resolve(host, volumes, &mut capture.resolver, file.as_fd(), &status)
        {
            capture.add_file(path);
        }
    }
    let Capture { files, .. } = capture;
    ensure!(!files.is_empty(), "no page of those files is in use, so the plan stays as it was");
    let writer = Writer::lock(&host.root)?;
    let mut traces: Traces = store::load_or_restart(&host.root, &workload.traces())?;
    let recording =
        Recording { phases: vec![(PHASE.into(), files)], began_ns, ..Recording::default() };
    super::add_run(&mut traces, recording, host, volumes);
    super::after_capture(setup, &writer, volumes, &traces)
}

impl Capture<'_> {
    fn add_tree(&mut self, top: &FilePath) -> Result<()> {
        let Some(volume) = self.volumes.holding(top) else {
            bail!(
                "{top} is on a file system that cannot be prefetched: `bootprefetch doctor` says why"
            );
        };
        match self.resolver.find(volume, top, FileKind::Read) {
            Err(Skip::Gone) => bail!("there is no {top}"),
            Err(Skip::Symlink) => {
                bail!("{top} leads through a link: give the path that it stands for")
            }
            Ok(_) => self.add_file(top.clone()),
            Err(_) => {}
        }
        let mut dirs = vec![top.clone()];
        while let Some(dir) = dirs.pop() {
            let Some(volume) = self.volumes.holding(&dir) else { continue };
            let found = self.resolver.find(volume, &dir, FileKind::Directory);
            let Ok(opened) = found.and_then(|found| found.open(&self.setup.host.kernel)) else {
                continue;
            };
            for (name, kind) in list(&opened) {
                match (dir.join(&name), kind) {
                    (Some(path), FileType::Directory) => dirs.push(path),
                    (Some(path), _) => self.add_file(path),
                    (None, _) => {}
                }
            }
        }
        Ok(())
    }

    fn add_file(&mut self, path: FilePath) {
        let Some(volume) = self.volumes.holding(&path) else { return };
        let Ok((file, status)) = self.resolver.open(volume, &path) else { return };
        if !self.seen.insert(status.key()) || self.setup.settings.excludes(&path) {
            return;
        }
        if !self.guard.allows(&path, status.encrypted) {
            NameGuard::warn_of_refusal(store::STATE);
            return;
        }
        let size = status.stamp.size.pages_ceil();
        let sample = self.probe.sample(&file, &PageRange::up_to(size).into()).unwrap_or_default();
        // A name alone does not make a log: a queue's segments are called that too, and are read.
        if logs::is_log(&path) && !(sample.dirty.is_empty() && sample.buffered.is_empty()) {
            return;
        }
        let used = sample.referenced.union(&sample.mapped);
        // The pages are marked as mapped, so that the merge never takes them for a one-off scan.
        let uses: Vec<_> = used
            .ranges()
            .map(|pages| Use { pages, time: Millis::ZERO, info: Access::Mapped })
            .collect();
        if uses.is_empty() {
            return;
        }
        let (opener, name) = (Opener::System, Bytes(path.as_bytes().len() as u64));
        if !self.limits.take_file(opener, name, size)
            || !self.limits.take_ranges(opener, uses.len())
        {
            log::warn!("too much is in use, so not all of it is captured");
            return;
        }
        // We cannot tell which files are written. A service's data usually is, so all of them count
        // as written.
        let role = FileRole::Written;
        self.files.push(TracedFile {
            path,
            kind: FileKind::Read,
            opened: Millis::ZERO,
            uses,
            opener,
            role,
            is_whole: used.count() >= size,
        });
    }
}
