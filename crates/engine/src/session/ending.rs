//! Works out at which point of its recording a boot ended, and what it had done by then.
//!
//! The recording goes on for a minute after that, in which a user may do anything.

use crate::clock::Timeline;
use crate::record::file::RecordedFile;
use model::history::{EndRule, Ending, Tick, Timing, score};
use model::plan::FileKind;
use model::plan::span::FileRole;
use model::units::{Bytes, Millis, Pages};

pub(super) struct BootEnd {
    pub timing: Timing,
    pub ending: Option<Ending>,
    pub files_opened: u32,
    pub files_recorded: u32,
    pub bytes_used: Bytes,
    /// When the boot's own reads had ceased. A file that was first opened later may be one that a
    /// user asked for.
    pub rested_at: Millis,
}

/// When each file was opened, and when each range of pages was first used.
struct Activity {
    opens: Vec<Millis>,
    uses: Vec<(Millis, Pages)>,
}

impl BootEnd {
    /// From `bypassed_from` on, the run made reads that show only in the disks' counters.
    pub(super) fn of(
        files: &[RecordedFile],
        timeline: &Timeline,
        bypassed_from: Option<Millis>,
    ) -> Self {
        let Timeline { ticks, booted, desktop, .. } = timeline;
        let mut activity = Activity::of(files);
        let mut sure_times = sure_times(files, ticks);
        for pair in
            ticks.windows(2).filter(|pair| bypassed_from.is_some_and(|from| pair[1].ms > from))
        {
            let read = (pair[1].read_bytes - pair[0].read_bytes).pages_floor();
            if read > Pages::ZERO {
                activity.uses.push((pair[1].ms, read));
                sure_times.push(pair[1].ms);
            }
        }
        let files_recorded = activity.files();
        let timing_to = |seen: &Activity, end| score::timing(&seen.opens, &seen.uses, ticks, end);
        let (mut end, mut ending, mut rested_at) = (*booted, None, Millis::MAX);
        if let Some((finished, systemd_ms)) = timeline.startup_times() {
            let earliest = finished.max(desktop.max(booted).unwrap_or_default());
            let times = activity.opens.iter().chain(&sure_times);
            rested_at = score::first_rest(times.copied(), ticks, earliest);
            activity.cut_at(rested_at);
            let settled = timing_to(&activity, None).total_ms.max(finished);
            let (rule, time) = match (booted, desktop) {
                (Some(booted), _) => (EndRule::EndUnit, *booted),
                (None, Some(_)) => (EndRule::Desktop, settled),
                (None, None) => (EndRule::Startup, finished),
            };
            let settled_ms = timing_to(&activity, booted.or(Some(settled))).active_ms();
            (end, ending) = (Some(time), Some(Ending { systemd_ms, settled_ms, rule }));
        }
        let timing = timing_to(&activity, end);
        activity.cut_at(end.unwrap_or(Millis::MAX));
        Self {
            timing,
            ending,
            files_opened: activity.files(),
            files_recorded,
            bytes_used: activity.uses.iter().map(|(_, pages)| pages.bytes()).sum(),
            rested_at,
        }
    }
}

/// The times of each file's uses until its own first rest. A use is dated to the sample before it,
/// and a file at rest is seldom sampled. So a later use may be dated seconds too early, and would
/// then hide the boot's rest.
fn sure_times(files: &[RecordedFile], ticks: &[Tick]) -> Vec<Millis> {
    let mut sure = Vec::new();
    for file in files.iter().filter(|file| file.role != FileRole::Image) {
        let times = file.uses.iter().map(|used| used.time);
        let rested_at = score::first_rest(times.clone(), ticks, file.opened);
        sure.extend(times.filter(|&time| time <= rested_at));
    }
    sure
}

impl Activity {
    fn of(files: &[RecordedFile]) -> Self {
        let regular = files.iter().filter(|file| file.kind != FileKind::Directory);
        let counted = files.iter().filter(|file| file.role != FileRole::Image);
        let uses = counted.flat_map(|file| &file.uses);
        Self {
            opens: regular.map(|file| file.opened).collect(),
            uses: uses.map(|used| (used.time, used.pages.len())).collect(),
        }
    }

    fn files(&self) -> u32 {
        self.opens.len().try_into().unwrap_or(u32::MAX)
    }

    fn cut_at(&mut self, end: Millis) {
        self.opens.retain(|&time| time <= end);
        self.uses.retain(|&(time, _)| time <= end);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use linux::files::status::Status;
    use model::plan::opener::Opener;
    use model::plan::path::FilePath;
    use model::plan::span::{Access, Use};
    use model::units::PageRange;

    #[test]
    fn a_use_that_follows_a_files_rest_has_no_sure_time() {
        let status = Status::of(std::fs::File::open("/").unwrap()).unwrap();
        let mut file =
            RecordedFile::new(FilePath::root(), &status, false, Opener::System, Millis(1000));
        let pages = PageRange::up_to(Pages::ONE);
        let used_at = |ms| Use { pages, time: Millis(ms), info: Access::Mapped };
        file.uses = [1000, 2500, 6000].map(used_at).into();
        assert_eq!(sure_times(&[file], &[]), [Millis(1000), Millis(2500)]);
    }
}
