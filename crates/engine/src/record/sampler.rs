//! Probes the opened files again and again, to find their used pages and when they were used.

use super::file::RecordedFile;
use super::stalls::StallMeter;
use super::{RecorderState, reopen};
use linux::files::lookup::Resolver;
use linux::files::status::Status;
use linux::kernel::memory::ReclaimWatch;
use linux::sync::lock;
use linux::sys::process::set_thread_niceness;
use model::plan::pages::PageSet;
use model::plan::span::{Access, FileRole};
use model::units::{Millis, PageRange, Pages};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::time::{ClockId, clock_gettime};
use std::fs::File;
use std::os::fd::OwnedFd;
use std::time::Duration;

const BUSY_PERIOD: Duration = Duration::from_millis(20);
/// The period while the boot only waits for the disk, when there is little new to see.
const WAITING_PERIOD: Duration = Duration::from_millis(60);
const QUIET_PERIOD: Duration = Duration::from_millis(250);
const FILES_PER_ROUND: usize = 48;
/// After each round the sampler sleeps this many times the CPU time that the round took.
const SLEEP_RATIO: u32 = 8;
/// In all, sampling takes no more CPU time than the boot's work time divided by this.
const WORK_RATIO: u32 = 16;
const NICENESS: i32 = 5;

pub(super) fn run(state: &RecorderState, stop: &OwnedFd) {
    set_thread_niceness(NICENESS);
    let mut stalls = StallMeter::new(&state.host, &state.clock);
    let (mut period, mut files_before) = (BUSY_PERIOD, 0);
    let mut spent = Duration::ZERO;
    let mut reclaim = ReclaimWatch::new(&state.host.kernel);
    loop {
        let round_began = cpu_time();
        let volumes = state.volumes();
        let is_opening = lock(&state.table).files.len() != files_before;
        let disk_was_busy = stalls.tick(&volumes, is_opening);
        lock(&state.opens.openers).catch_up();
        let has_reclaimed = reclaim.has_happened();
        let work_time = state.clock.work_time();
        let quota = if spent * WORK_RATIO <= work_time.into() { FILES_PER_ROUND } else { 0 };
        let (due, files) = {
            let mut table = lock(&state.table);
            // Small files can wait while the boot is busy opening more. It needs the CPU, and the
            // marks of use last until memory is reclaimed.
            let may_wait = table.files.len() != files_before && !has_reclaimed;
            (table.take_due(work_time, quota, may_wait), table.files.len())
        };
        let sampling_began = cpu_time();
        sample_all(state, &due, Millis::ZERO);
        spent += cpu_time() - sampling_began;
        period = if files != files_before || !due.is_empty() {
            BUSY_PERIOD
        } else {
            (period * 3 / 2).min(if disk_was_busy { WAITING_PERIOD } else { QUIET_PERIOD })
        };
        files_before = files;
        let sleep = Timespec::try_from(period.max((cpu_time() - round_began) * SLEEP_RATIO)).ok();
        if poll(&mut [PollFd::new(stop, PollFlags::IN)], sleep.as_ref()) == Ok(1) {
            stalls.tick(&volumes, false);
            return;
        }
    }
}

/// Samples these files of the table. What later samples find is dated no earlier than `not_before`.
pub(super) fn sample_all(state: &RecorderState, indices: &[usize], not_before: Millis) {
    let volumes = state.volumes();
    let mut resolver = Resolver::detached(&state.host);
    for &index in indices {
        // We probe a copy, so that the table is not locked against the listener meanwhile.
        let mut recorded = lock(&state.table).files[index].clone();
        let now = state.clock.now().max(not_before);
        if let Some(file) = reopen::open(state, &volumes, &mut resolver, &mut recorded) {
            sample(state, &file, &mut recorded);
            recorded.sampled = now;
        }
        let work_time = state.clock.work_time();
        lock(&state.table).put_back(index, recorded, work_time);
    }
}

/// Notes newly used pages, and returns those that are in memory with no mark of use.
pub(super) fn sample(state: &RecorderState, file: &File, recorded: &mut RecordedFile) -> PageSet {
    let unknown = PageSet::from(PageRange::up_to(recorded.size())).minus(&recorded.used());
    let sample = lock(&state.probe).sample(file, &unknown).unwrap_or_default();
    if recorded.role == FileRole::Written && is_rewritten(state, file, recorded) {
        recorded.changed = true;
    }
    recorded.add_uses(&sample.mapped, recorded.sampled, Access::Mapped);
    recorded.add_uses(&sample.referenced, recorded.sampled, Access::Referenced);
    sample.unused
}

/// Returns true if the whole file has been written during the run, so that the next run will not
/// read it from the disk.
fn is_rewritten(state: &RecorderState, file: &File, recorded: &RecordedFile) -> bool {
    let volume = state.volumes().holding(&recorded.path).cloned();
    let keeps_buffers = volume.is_some_and(|volume| volume.file_system().keeps_buffers());
    let is_written = |pages: PageRange| {
        let sample = lock(&state.probe).sample(file, &pages.into()).unwrap_or_default();
        (if keeps_buffers { sample.buffered } else { sample.dirty }).count() >= pages.len()
    };
    let Ok(status) = Status::of(file) else { return false };
    let all = PageRange::up_to(recorded.size().min(status.stamp.size.pages_ceil()));
    // Testing the first page alone rules out most files cheaply.
    state.is_made_meanwhile(&status)
        || (is_written(all.intersection(PageRange::up_to(Pages::ONE))) && is_written(all))
}

fn cpu_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}
