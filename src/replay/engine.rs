//! Makes look-ups and starts reads, through io_uring or, where that is refused, by plain calls.

use crate::history;
use crate::host::lookup::{LOOKUP_FLAGS, LOOKUP_RESOLVE, OpenMount};
use crate::plan::pages::{PAGE_BYTES, Pages, length};
use crate::plan::path::FilePath;
use crate::sys::mapping::{Mapping, MappingGroup};
use crate::sys::ring::Ring;
use rustix::fs::{Advice, fadvise};
use std::io;
use std::num::NonZeroU64;
use std::os::fd::{BorrowedFd, OwnedFd};

pub struct Engine {
    ring: Option<Ring>,
}

impl Engine {
    pub fn new(use_io_uring: bool) -> Self {
        Self { ring: use_io_uring.then(Ring::new).and_then(|ring| ring.map_err(complain).ok()) }
    }

    pub fn kind(&self) -> history::EngineKind {
        self.ring.as_ref().map_or(history::EngineKind::Fadvise, |_| history::EngineKind::IoUring)
    }

    /// Returns when the reads are queued, in this order, which is long before they are done.
    pub fn start_reads(&mut self, reads: &[(BorrowedFd, Pages)]) {
        let bytes = |pages: &Pages| pages.start * PAGE_BYTES..pages.end * PAGE_BYTES;
        let ranges: Vec<_> = reads.iter().map(|(file, pages)| (*file, bytes(pages))).collect();
        if self.with_ring(|ring| ring.will_need(&ranges)).is_none() {
            for (file, pages) in reads {
                let bytes = NonZeroU64::new(length(pages) * PAGE_BYTES);
                fadvise(file, pages.start * PAGE_BYTES, bytes, Advice::WillNeed).ok();
            }
        }
    }

    /// The same, with a mapping for each read in which its arrival shows, if they can be mapped.
    pub fn start_watched_reads(&mut self, reads: &[(BorrowedFd, Pages)]) -> Vec<Mapping> {
        let group = MappingGroup::new(reads).ok();
        if group
            .as_ref()
            .and_then(|group| self.with_ring(|ring| ring.will_need_group(group)))
            .is_none()
        {
            self.start_reads(reads);
        }
        group.map(MappingGroup::into_parts).unwrap_or_default()
    }

    pub fn look_up(&mut self, paths: &[(&OpenMount, &FilePath)]) -> Vec<io::Result<OwnedFd>> {
        let names: Vec<_> = paths.iter().map(|(entered, path)| entered.relative(path)).collect();
        let relative =
            paths.iter().zip(&names).map(|((entered, _), name)| (entered.top(), &**name));
        let relative: Vec<_> = relative.collect();
        self.with_ring(|ring| ring.open_all(&relative, LOOKUP_FLAGS, LOOKUP_RESOLVE))
            .unwrap_or_else(|| paths.iter().map(|(entered, path)| entered.look_up(path)).collect())
    }

    fn with_ring<T>(&mut self, action: impl FnOnce(&mut Ring) -> io::Result<T>) -> Option<T> {
        let result = action(self.ring.as_mut()?).map_err(complain).ok();
        self.ring.take_if(|_| result.is_none());
        result
    }
}

fn complain(error: io::Error) {
    log::warn!("io_uring is not available, so replay uses plain fadvise: {error}");
}
