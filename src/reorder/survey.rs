//! Where the plans' pages lie on one file system today.

use super::writable::{self, Reason};
use crate::host::Host;
use crate::host::lookup::{FileKey, Resolver, Status};
use crate::host::volume::{Volume, Volumes};
use crate::plan::cost::Model;
use crate::plan::pages::{PageSet, pages_in};
use crate::plan::path::FilePath;
use crate::plan::{Placement, Plan, PlannedFile, journald};
use crate::reorder::layout::Piece;
use crate::session::Setup;
use crate::store::Workload;
use crate::sys::fiemap;
use crate::sys::mapping::plan_pages_per_page;
use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::Arc;

#[derive(Default)]
pub struct Survey {
    pub files: Vec<Found>,
    pub pieces: Vec<Piece>,
    pub left: Vec<(FilePath, Reason)>,
    /// Hard links and other plans lead to the same file.
    known: HashMap<FileKey, usize>,
    /// The gaps that replay reads across move too, or later work would no longer find them loaded.
    bridge_pages: u64,
}

pub struct Found {
    pub path: FilePath,
    pub volume: Arc<Volume>,
    pub status: Status,
    is_movable: bool,
    /// What an earlier plan has asked for.
    claimed: PageSet,
}

impl Survey {
    pub fn of(
        setup: &Setup,
        volumes: &Volumes,
        on: &Volume,
        model: &Model,
        plans: &[(Workload, Plan)],
    ) -> Self {
        let mut survey = Self { bridge_pages: model.bridge_pages(), ..Self::default() };
        for (rank, (_, plan)) in plans.iter().enumerate() {
            let phase_starts = plan.phase_starts();
            let mut files: Vec<_> =
                plan.files.iter().filter(|file| !file.spans.is_empty()).collect();
            files.retain(|file| {
                !journald::is_active(&file.path) && !setup.settings.excludes(&file.path)
            });
            files.sort_by_key(|file| file.opened);
            for file in files {
                let volume = volumes.holding(&file.path).filter(|at| at.number == on.number);
                volume
                    .and_then(|volume| survey.add(&setup.host, volume, file, rank, &phase_starts));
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
        phase_starts: &[u64],
    ) -> Option<()> {
        let (opened, status) = Resolver::new(host).open(volume, &planned.path).ok()?;
        let file = *self.known.entry(status.key()).or_insert_with(|| {
            let (path, refusal) =
                (planned.path.clone(), writable::check(&opened, &planned.path).err());
            self.left.extend(refusal.map(|reason| (path.clone(), reason)));
            let (volume, is_movable) = (volume.clone(), refusal.is_none());
            self.files.push(Found {
                path,
                volume,
                status,
                is_movable,
                claimed: PageSet::default(),
            });
            self.files.len() - 1
        });
        let found = &mut self.files[file];
        // The kernel moves whole pages of the machine's own size.
        let whole = plan_pages_per_page();
        let used = planned.pages().minus(&planned.withheld).bridged(self.bridge_pages);
        let used: PageSet = used
            .runs()
            .map(|run| run.start / whole * whole..run.end.next_multiple_of(whole))
            .collect();
        let wanted = used.minus(&found.claimed);
        found.claimed = found.claimed.union(&wanted);
        let all = 0..pages_in(status.stamp.size).next_multiple_of(whole);
        let extents = fiemap::extents(opened.as_fd(), all).ok()?;
        let placement = Placement { stamp: status.stamp, extents };
        for pages in placement.extents.iter().flat_map(|extent| wanted.within(extent.pages.clone()))
        {
            let first_use = planned.spans_in(&pages).iter().map(|span| span.first_use).min();
            let first_use = first_use.unwrap_or(planned.opened);
            self.pieces.push(Piece {
                file,
                address: placement.locate(pages.start).0?,
                is_movable: found.is_movable && pages.start % whole == 0 && pages.end % whole == 0,
                pages,
                plan,
                due_ms: phase_starts[usize::from(first_use.phase)] + u64::from(first_use.ms),
            });
        }
        Some(())
    }
}
