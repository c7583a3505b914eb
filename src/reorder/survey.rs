//! Where the plans' pages lie on one file system today.

use super::layout::{Piece, PieceInfo};
use super::pinned::BootFiles;
use super::sharing;
use super::writable::{self, Unmovable};
use engine::setup::Setup;
use engine::workload::Workload;
use linux::Host;
use linux::files::lookup::Resolver;
use linux::files::status::{FileKey, Status};
use linux::fs::MoveMethod;
use linux::logging::OrLog;
use linux::mounts::volume::{Volume, Volumes};
use linux::sys::fiemap;
use linux::sys::mapping::machine_page;
use model::plan::pages::PageSet;
use model::plan::path::FilePath;
use model::plan::span::FileRole;
use model::plan::{PhaseStarts, Plan, PlannedFile, logs};
use model::units::{Bytes, PageRange};
use std::collections::HashMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;

/// Of a larger file, such as a disk image, only the moved pages are checked.
const MAX_CHECKED_WHOLE: Bytes = Bytes::mib(256);

pub(crate) struct Survey {
    pub files: Vec<SurveyedFile>,
    pub pieces: Vec<Piece>,
    pub left: Vec<(FilePath, Unmovable)>,
    /// For each piece, whether its old blocks would stay in use after a move.
    pub keeps_old_blocks: Vec<bool>,
    method: MoveMethod,
    /// The index in `files` for each inode, since hard links and other plans can lead to the same
    /// file.
    indices: HashMap<FileKey, usize>,
    can_hold_execs: bool,
    boot_files: BootFiles,
}

pub(crate) struct SurveyedFile {
    pub path: FilePath,
    pub volume: Arc<Volume>,
    pub status: Status,
    pub is_compressed: bool,
    is_movable: bool,
    /// What an earlier plan has asked for.
    claimed: PageSet,
}

impl SurveyedFile {
    /// Fails if the file has changed since the survey. Writers wait until the result is closed.
    pub(super) fn open_unchanged(&self, host: &Host) -> Result<File, Unmovable> {
        let opened = Resolver::new(host).open(&self.volume, &self.path);
        let (file, _) = opened.map_err(|_| Unmovable::Changing)?;
        writable::hold_writers(&file)?;
        match Status::of(&file) {
            Ok(now) if now.stamp == self.status.stamp && !could_hide_a_write(&now) => Ok(file),
            _ => Err(Unmovable::Changing),
        }
    }

    /// All of its pages, or none if it is too large to be checked whole.
    pub(crate) fn checked_whole(&self) -> PageRange {
        let size = Some(self.status.stamp.size).filter(|&size| size <= MAX_CHECKED_WHOLE);
        machine_aligned(PageRange::up_to(size.unwrap_or_default().pages_ceil()))
    }
}

impl Survey {
    pub(crate) fn of(
        setup: &Setup,
        volumes: &Volumes,
        file_system: &Arc<Volume>,
        plans: &[(Workload, Plan)],
        method: MoveMethod,
        can_hold_execs: bool,
    ) -> Self {
        let boot_files = BootFiles::on(&setup.host, file_system);
        let (files, pieces, left, keeps_old_blocks, indices) = Default::default();
        let mut survey = Self {
            files,
            pieces,
            left,
            keeps_old_blocks,
            method,
            indices,
            can_hold_execs,
            boot_files,
        };
        for (rank, (_, plan)) in plans.iter().enumerate() {
            let phase_starts = plan.phase_starts();
            let mut files: Vec<_> = plan.files.iter().collect();
            files.retain(|file| {
                let is_written =
                    file.role == FileRole::Written || logs::is_open_journal(&file.path);
                !file.spans.is_empty() && !is_written && !setup.settings.excludes(&file.path)
            });
            files.sort_by_key(|file| file.opened);
            for file in files {
                if let Some(volume) = volumes.holding(&file.path)
                    && volume.number == file_system.number
                {
                    survey.add(&setup.host, volume, file, rank, &phase_starts);
                }
            }
        }
        survey
    }

    fn add(
        &mut self,
        host: &Host,
        volume: &Arc<Volume>,
        planned: &PlannedFile,
        plan: usize,
        phase_starts: &PhaseStarts,
    ) {
        // A file that is gone has nothing to move.
        let Ok((opened, status)) = Resolver::new(host).open(volume, &planned.path) else { return };
        let index = self.index_of(&opened, status, volume, &planned.path);
        let file = &mut self.files[index];
        // Pages that are on trial move too, since most runs will load them again.
        let used = planned.pages();
        let wanted = used.ranges().map(machine_aligned).collect::<PageSet>().minus(&file.claimed);
        file.claimed = file.claimed.union(&wanted);

        let whole_file = machine_aligned(PageRange::up_to(status.stamp.size.pages_ceil()));
        let extents = fiemap::extents_with_flags(opened.as_fd(), whole_file);
        let extents = extents.or_log(format_args!("map {}", planned.path)).unwrap_or_default();
        for (extent, flags) in extents.iter().filter(|(_, flags)| flags.has_data_blocks()) {
            file.is_compressed |= flags.is_compressed();
            let is_split = wanted.gaps(extent.pages).next().is_some();
            let stays = flags.is_shared() || (is_split && self.method == MoveMethod::ShareAnywhere);
            for pages in wanted.within(extent.pages) {
                self.keeps_old_blocks.push(stays);
                let address = extent.address_of(pages.start);
                let is_movable = file.is_movable;
                let time = phase_starts.since_boot(planned.first_use(pages));
                let info = PieceInfo { file: index, address, plan, is_movable };
                self.pieces.push(Piece { pages, time, info });
            }
        }
    }

    fn index_of(
        &mut self,
        opened: &File,
        status: Status,
        volume: &Arc<Volume>,
        path: &FilePath,
    ) -> usize {
        if let Some(&index) = self.indices.get(&status.key()) {
            return index;
        }
        let checked = if self.boot_files.pins(opened, &status, path) {
            Err(Unmovable::Pinned)
        } else if self.method != MoveMethod::Exchange {
            sharing::check(opened)
        } else if self.can_hold_execs || !writable::is_program(opened) {
            writable::check(opened, path)
        } else {
            Err(Unmovable::CannotHoldExecs)
        };
        if let Err(reason) = checked {
            self.left.push((path.clone(), reason));
        }
        self.indices.insert(status.key(), self.files.len());
        self.files.push(SurveyedFile {
            path: path.clone(),
            volume: volume.clone(),
            status,
            is_compressed: false,
            is_movable: checked.is_ok(),
            claimed: PageSet::default(),
        });
        self.files.len() - 1
    }
}

/// Widens a range to whole pages of the machine's own size, since it reads no less.
pub(crate) fn machine_aligned(range: PageRange) -> PageRange {
    let step = machine_page().0;
    PageRange::from(range.start.0 / step * step..range.end.0.next_multiple_of(step))
}

/// With inodes of 128 bytes, ext4 keeps times in whole seconds. A second write within the same
/// second would then not show.
fn could_hide_a_write(status: &Status) -> bool {
    const SECOND_NS: i64 = 1_000_000_000;
    let now = rustix::time::clock_gettime(rustix::time::ClockId::RealtimeCoarse);
    status.changed_ns % SECOND_NS == 0 && status.changed_ns / SECOND_NS == now.tv_sec
}
