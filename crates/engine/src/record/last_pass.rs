//! Samples every file once more, and adds the use that leaves no mark for the probe to find.

use super::drops::DroppedPages;
use super::file::RecordedFile;
use super::files::FileTable;
use super::sampler::sample;
use super::{RecorderState, reopen};
use linux::files::elf::Elf;
use linux::files::lookup::Resolver;
use linux::files::status::FileKey;
use linux::sync::{in_parallel, lock};
use linux::sys::mapping::Mapping;
use model::plan::pages::PageSet;
use model::plan::span::{Access, FileRole};
use model::plan::{FileKind, Plan, logs};
use model::units::{FAULT_WINDOW, Millis, PAGE_SIZE, PageRange, Pages, to_usize};
use rustix::fs::{Advice, fadvise};
use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

/// We hear of an open a little after it happens, so a drop just before that may have followed it.
const MAX_OPEN_DELAY: Millis = Millis(50);
/// The kernel reads ahead by at most this many windows, even for a reader that has asked for more.
const MAX_READAHEAD_WINDOWS: u64 = 4;

/// What is known of the run from outside the recorder.
pub(crate) struct RunFacts {
    /// True if nothing was cached when the run began.
    pub began_cold: bool,
    /// The pages that replay loaded.
    pub loaded: HashMap<FileKey, PageSet>,
    /// How much memory the kernel has reclaimed on the whole machine.
    pub reclaimed: Pages,
    /// The plan, which is given only if memory was reclaimed.
    pub plan: Option<Plan>,
}

pub(super) fn run(state: &RecorderState, facts: &RunFacts) {
    let FileTable { files, written, dropped, .. } = &mut *lock(&state.table);
    // Opening a remote file takes a round trip, and whoever has ended the recording is waiting.
    let threads = if state.volumes().has_remote() { state.settings.max_threads } else { 1 };
    let share = files.len().div_ceil(threads).max(1);
    let shares: Vec<_> = files.chunks_mut(share).map(Mutex::new).collect();
    in_parallel(threads, &shares, |files| review(state, facts, &mut lock(files), written, dropped));
}

fn review(
    state: &RecorderState,
    facts: &RunFacts,
    files: &mut [RecordedFile],
    written: &HashSet<FileKey>,
    dropped: &DroppedPages,
) {
    let volumes = state.volumes();
    let mut resolver = Resolver::detached(&state.host);
    let nothing = PageSet::default();
    for recorded in files {
        if lock(&state.images).contains(&recorded.key) {
            recorded.role = FileRole::Image;
        } else if written.contains(&recorded.key) || logs::is_open_journal(&recorded.path) {
            recorded.role = FileRole::Written;
        }
        let file = reopen::open(state, &volumes, &mut resolver, recorded);
        recorded.unmarked =
            file.as_ref().map(|file| sample(state, file, recorded)).unwrap_or_default();
        let loaded = facts.loaded.get(&recorded.key).unwrap_or(&nothing);
        let volume = volumes.holding(&recorded.path).filter(|_| file.is_some() || recorded.is_gone);
        if let Some(volume) = volume.filter(|_| recorded.role == FileRole::Plain) {
            let key = (volume.number, recorded.stamp.inode);
            let seen_to_go = dropped.since(&key, recorded.opened - MAX_OPEN_DELAY);
            add_dropped(
                recorded,
                &seen_to_go.union(&loaded.minus(&recorded.unmarked)),
                facts.reclaimed,
            );
        }
        if let Some(planned) = facts.plan.as_ref().and_then(|plan| plan.file(&recorded.path))
            && !planned.loaded_pages().minus(&recorded.used()).minus(&recorded.unmarked).is_empty()
        {
            // Some planned pages have been reclaimed. Reclaim also clears the marks of the pages
            // that it spares, so all of the file's pages are in doubt.
            recorded.in_doubt = planned.pages();
        }
        if recorded.role == FileRole::Written {
            recorded.keep_what_is_read_back();
            recorded.changed |= recorded.is_gone;
        } else if let Some((file, volume)) = file.zip(volume) {
            let copied = add_copied(&file, recorded);
            let reach = facts.began_cold.then(|| volume.readaround() * MAX_READAHEAD_WINDOWS);
            if !copied && recorded.in_doubt.is_empty() {
                add_unexplained(
                    state,
                    &file,
                    recorded,
                    loaded,
                    reach.filter(|_| facts.reclaimed == Pages::ZERO),
                );
            }
        } else if recorded.is_gone && recorded.kind == FileKind::Read {
            // A file that each run saves anew would be laid out in vain.
            recorded.role = recorded.role.max(FileRole::Written);
        }
        recorded.unmarked = recorded.unmarked.minus(&recorded.used());
    }
}

/// Pages that left memory while the file was in use count as used, unless reclaim may have taken
/// them.
fn add_dropped(recorded: &mut RecordedFile, dropped: &PageSet, reclaimed: Pages) {
    if dropped.minus(&recorded.used()).count() > reclaimed * 2 {
        recorded.add_uses(dropped, recorded.opened, Access::Referenced);
    }
}

/// The loader copies a program's writable segments, which leaves no mark on them. Returns false if
/// the file is no program.
fn add_copied(file: &File, recorded: &mut RecordedFile) -> bool {
    // Reading the header loads and marks the first page, so that must be cached and used already.
    let is_cached = || {
        Mapping::new(file.as_fd(), PageRange::up_to(Pages::ONE)).and_then(|first| first.resident())
    };
    let has_header =
        recorded.used().contains(Pages::ZERO) && is_cached().is_ok_and(|pages| !pages.is_empty());
    let Some(writable) = has_header.then(|| writable_segments(file)).flatten() else {
        return false;
    };
    recorded.kind = FileKind::Mapped;
    recorded.add_uses(&writable.intersection(&recorded.unmarked), recorded.opened, Access::Mapped);
    true
}

/// Adds the pages that neither replay nor the kernel's readahead can have brought in. Something used
/// them in a way that leaves no mark, so later runs watch this file's faults.
///
/// Readahead explains what lies within `reach` of a marked page. Without a `reach`, the pages may
/// be older than the run, so they count only if the file has no mark at all.
fn add_unexplained(
    state: &RecorderState,
    file: &File,
    recorded: &mut RecordedFile,
    loaded: &PageSet,
    reach: Option<Pages>,
) {
    let used = recorded.used();
    if recorded.unmarked.is_empty() && recorded.kind != FileKind::Mapped {
        return;
    }
    // A page that a sample saw mapped has lost that sign if its process has ended without a mark.
    let now = lock(&state.probe).sample(file, &used).unwrap_or_default();
    let marked = now.referenced.union(&now.mapped);
    let mut unexplained = recorded.unmarked.minus(loaded);
    if marked.is_empty() {
        if now.unused.is_empty() && recorded.unmarked.is_empty() {
            return;
        }
    } else {
        let Some(reach) = reach else { return };
        let near =
            marked.ranges().map(|pages| PageRange::new(pages.start - reach, pages.end + reach));
        unexplained = unexplained.minus(&near.collect());
        if unexplained.count() < FAULT_WINDOW {
            return;
        }
    }
    let is_mapped = recorded.kind == FileKind::Mapped;
    recorded.add_uses(
        &unexplained,
        recorded.opened,
        if is_mapped { Access::Mapped } else { Access::Referenced },
    );
    if recorded.role == FileRole::Plain {
        recorded.role = FileRole::Unmarked;
    }
}

/// Returns None if the file is not ELF.
fn writable_segments(file: &File) -> Option<PageSet> {
    fadvise(file, 0, None, Advice::Random).ok()?;
    let mut head = vec![0; to_usize(PAGE_SIZE.0)];
    let length = file.read_at(&mut head, 0).ok()?;
    Elf::parse(&head[..length]).map(|elf| elf.writable_pages())
}
