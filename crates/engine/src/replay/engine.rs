//! Starts reads, through io_uring or, where that is refused, by plain calls.

use linux::files::root::will_need;
use linux::sys::mapping::{Mapping, MappingGroup};
use linux::sys::ring::Ring;
use model::history::EngineKind;
use model::units::PageRange;
use std::io;
use std::os::fd::BorrowedFd;

pub(crate) struct Engine {
    /// None if io_uring is not wanted, or has failed.
    ring: Option<Ring>,
}

impl Engine {
    pub fn new(use_io_uring: bool) -> Self {
        let ring = if use_io_uring { Ring::new().inspect_err(warn_of_fallback).ok() } else { None };
        Self { ring }
    }

    pub fn kind(&self) -> EngineKind {
        if self.ring.is_some() { EngineKind::IoUring } else { EngineKind::Fadvise }
    }

    /// Returns when the reads are queued, in this order, which is long before they are done.
    pub(crate) fn start_reads(&mut self, reads: &[(BorrowedFd, PageRange)]) {
        if self.try_ring(|ring| ring.will_need(reads)).is_none() {
            for &(file, pages) in reads {
                will_need(file, pages);
            }
        }
    }

    /// Like `start_reads`, but it also returns a mapping for each read, in which `mincore` shows
    /// when the pages arrive. The list is empty if the files cannot be mapped.
    pub(crate) fn start_mapped_reads(&mut self, reads: &[(BorrowedFd, PageRange)]) -> Vec<Mapping> {
        let Ok(group) = MappingGroup::new(reads) else {
            self.start_reads(reads);
            return Vec::new();
        };
        if self.try_ring(|ring| ring.will_need_group(&group)).is_none() {
            self.start_reads(reads);
        }
        group.into_parts()
    }

    /// Returns None if io_uring cannot be used, and the caller must make the plain calls.
    fn try_ring<T>(&mut self, call: impl FnOnce(&mut Ring) -> io::Result<T>) -> Option<T> {
        match call(self.ring.as_mut()?) {
            Ok(result) => Some(result),
            Err(error) => {
                warn_of_fallback(&error);
                self.ring = None;
                None
            }
        }
    }
}

fn warn_of_fallback(error: &io::Error) {
    log::warn!("io_uring is not available, so replay uses plain fadvise: {error}");
}
