//! Looks at the opened files again and again, to find their used pages and when they were used.

use super::Recording;
use super::seen::SeenFile;
use super::stalls::Stalls;
use crate::history::Skip;
use crate::host::elf::Elf;
use crate::host::lookup::Resolver;
use crate::host::volume::Volumes;
use crate::plan::journald;
use crate::plan::pages::{PAGE_BYTES, PageSet};
use crate::plan::path::FilePath;
use crate::plan::trace::FileKind;
use crate::sync::lock;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Advice, fadvise};
use rustix::time::{ClockId, clock_gettime};
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

const BUSY_PERIOD: Duration = Duration::from_millis(20);
/// While the boot only waits for the disk, there is little to see.
const WAITING_PERIOD: Duration = Duration::from_millis(60);
const QUIET_PERIOD: Duration = Duration::from_millis(250);
const FILES_PER_ROUND: usize = 48;
/// The sampler rests this many times as long as it has worked.
const REST_RATIO: u32 = 8;
/// It takes one part in this many of the time that the boot has worked, however long that waits.
const WORK_RATIO: u32 = 16;
const NICENESS: i32 = 5;

pub fn keep_sampling(recording: &Recording, stop: &OwnedFd) {
    rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS).ok();
    let mut stalls = Stalls::new(&recording.host, &recording.clock);
    let (mut period, mut files_known) = (BUSY_PERIOD, 0);
    let mut spent = Duration::ZERO;
    loop {
        let began = cpu_time();
        let volumes = lock(&recording.volumes).clone();
        let disk_was_busy = stalls.tick(&volumes);
        let work_ms = recording.clock.work_ms();
        let may_sample = spent * WORK_RATIO <= Duration::from_millis(work_ms.into());
        let (due, files) = {
            let mut journal = lock(&recording.journal);
            (
                journal.take_due(work_ms, if may_sample { FILES_PER_ROUND } else { 0 }),
                journal.files.len(),
            )
        };
        let before = cpu_time();
        sample(recording, &due, 0);
        spent += cpu_time() - before;
        let has_news = std::mem::replace(&mut files_known, files) != files || !due.is_empty();
        period = match (has_news, disk_was_busy) {
            (true, _) => BUSY_PERIOD,
            (false, true) => (period * 3 / 2).min(WAITING_PERIOD),
            (false, false) => (period * 3 / 2).min(QUIET_PERIOD),
        };
        let rest = Timespec::try_from(period.max((cpu_time() - began) * REST_RATIO)).ok();
        if poll(&mut [PollFd::new(stop, PollFlags::IN)], rest.as_ref()) == Ok(1) {
            stalls.tick(&volumes);
            return;
        }
    }
}

/// Samples these files of the journal. What later samples find dates from `not_before_ms` on.
pub fn sample(recording: &Recording, indices: &[u32], not_before_ms: u32) {
    let volumes = lock(&recording.volumes).clone();
    let mut resolver = Resolver::unobtrusive(&recording.host);
    for &index in indices {
        let mut seen = lock(&recording.journal).files[index as usize].clone();
        let now_ms = recording.clock.now_ms().max(not_before_ms);
        let file = open(&volumes, &mut resolver, &mut seen);
        let before = seen.sightings.len();
        if let Some(file) = file {
            look(recording, &file, &mut seen);
            seen.sampled_ms = now_ms;
        }
        let (found_more, work_ms) = (seen.sightings.len() > before, recording.clock.work_ms());
        let mut journal = lock(&recording.journal);
        journal.put_back(index, seen);
        journal.look_again(index, found_more, work_ms);
    }
}

/// Samples every file once more, adds the pages that the probe is blind to, and spots changes.
pub fn last_pass(recording: &Recording, was_loaded: impl Fn(&FilePath) -> bool) {
    let volumes = lock(&recording.volumes).clone();
    let mut resolver = Resolver::unobtrusive(&recording.host);
    let journal = &mut *lock(&recording.journal);
    for seen in &mut journal.files {
        if journald::is_active(&seen.path) {
            open(&volumes, &mut resolver, seen).map(|file| look(recording, &file, seen));
            seen.keep_journald_lookups();
            continue;
        }
        seen.changed |= journal.written.contains(&seen.key);
        let Some(file) = open(&volumes, &mut resolver, seen) else { continue };
        let unused = look(recording, &file, seen);
        let hidden = if seen.used().contains(0) {
            let written_to = writable_segments(&file);
            seen.kind = written_to.as_ref().map_or(seen.kind, |_| FileKind::Mapped);
            written_to.unwrap_or_default().intersection(&unused)
        } else if seen.sightings.is_empty() && !was_loaded(&seen.path) {
            // Something brought these in and left no mark: it copied them, or streamed them.
            unused
        } else {
            continue;
        };
        seen.note(&hidden, seen.opened_ms, seen.kind == FileKind::Mapped);
    }
}

/// None if there is nothing to look at. A file that is no longer the same is marked as changed.
fn open(volumes: &Volumes, resolver: &mut Resolver, seen: &mut SeenFile) -> Option<File> {
    if seen.changed || seen.kind == FileKind::Directory {
        return None;
    }
    let volume = volumes.holding(&seen.path)?;
    match resolver.open(volume, &seen.path) {
        Ok((file, status)) if seen.is_still(&status) => Some(file),
        // If its file system has gone, what was seen of the file still holds.
        Err(Skip::Unreadable) => None,
        _ => {
            seen.changed = volume.number == seen.key.0 || volume.kind == "btrfs";
            None
        }
    }
}

/// Notes newly used pages, and returns those that are in memory and unused.
fn look(recording: &Recording, file: &File, seen: &mut SeenFile) -> PageSet {
    let unknown = PageSet::from(0..seen.size_pages()).minus(&seen.used());
    let sample = lock(&recording.probe).sample(file, &unknown).unwrap_or_default();
    seen.note(&sample.mapped, seen.sampled_ms, true);
    seen.note(&sample.referenced, seen.sampled_ms, false);
    sample.unused
}

/// Only for a file whose first page is used anyway, since reading it marks it.
fn writable_segments(file: &File) -> Option<PageSet> {
    fadvise(file, 0, None, Advice::Random).ok()?;
    let mut head = [0; PAGE_BYTES as usize];
    let length = file.read_at(&mut head, 0).ok()?;
    Elf::parse(&head[..length]).map(|elf| elf.writable_pages())
}

fn cpu_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}
