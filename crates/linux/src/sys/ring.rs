//! A small wrapper around io_uring. Each call returns only when all of its entries have completed,
//! so no request can outlive the memory that it points to.

use super::mapping::MappingGroup;
use io_uring::{IoUring, Probe, opcode, squeue, types};
use model::units::{PageRange, to_usize};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

const ENTRIES: u32 = 128;

pub struct Ring(IoUring);

impl Ring {
    pub fn new() -> io::Result<Self> {
        let ring = IoUring::new(ENTRIES)?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        if !probe.is_supported(opcode::Fadvise::CODE) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        Ok(Self(ring))
    }

    /// Starts reading each range, strictly in order. None may exceed 4 GiB.
    pub fn will_need(&mut self, ranges: &[(BorrowedFd, PageRange)]) -> io::Result<()> {
        let entries = ranges.iter().map(|(file, pages)| {
            let length = pages.bytes().0.try_into().unwrap_or(libc::off_t::MAX);
            opcode::Fadvise::new(types::Fd(file.as_raw_fd()), length, libc::POSIX_FADV_WILLNEED)
                .offset(pages.start.bytes().0)
                .build()
                // Unlinked entries go to separate workers, which overtake each other.
                .flags(squeue::Flags::IO_HARDLINK)
        });
        // SAFETY: the entries point to no memory, and the descriptors are borrowed for the call.
        any_succeeded(&unsafe { self.complete(entries.collect()) }?)
    }

    /// Starts reading a whole group, in order. The block layer merges neighbours even across files.
    pub fn will_need_group(&mut self, group: &MappingGroup) -> io::Result<()> {
        let (address, bytes) = group.extent();
        let length = bytes.try_into().map_err(io::Error::other)?;
        let entry = opcode::Madvise::new(address, length, libc::MADV_WILLNEED).build();
        // SAFETY: the group is borrowed for the call, and reading it in changes no contents.
        any_succeeded(&unsafe { self.complete(vec![entry]) }?)
    }

    /// # Safety
    ///
    /// What the entries point to must outlive the call. After an error the ring must be dropped.
    unsafe fn complete(&mut self, entries: Vec<squeue::Entry>) -> io::Result<Vec<i32>> {
        let mut results = vec![0; entries.len()];
        for (batch, results) in
            entries.chunks(ENTRIES as usize).zip(results.chunks_mut(ENTRIES as usize))
        {
            for (index, entry) in (0..).zip(batch) {
                // SAFETY: the caller keeps the entry's memory alive.
                unsafe { self.0.submission().push(&entry.clone().user_data(index)) }
                    .map_err(io::Error::other)?;
            }
            let mut outstanding = batch.len();
            while outstanding > 0 {
                match self.0.submit_and_wait(outstanding) {
                    Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                    _ => {}
                }
                for completion in self.0.completion() {
                    results[to_usize(completion.user_data())] = completion.result();
                    outstanding -= 1;
                }
            }
        }
        Ok(results)
    }
}

/// Fails only if every entry failed. That means that io_uring itself is refused, and not just one
/// file.
fn any_succeeded(results: &[i32]) -> io::Result<()> {
    match results.iter().max() {
        Some(&best) if best < 0 => Err(io::Error::from_raw_os_error(-best)),
        _ => Ok(()),
    }
}
