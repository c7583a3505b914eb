//! A stream of one CPU's page faults, changes of mappings, forks or trace events, from
//! `perf_event_open`.
//!
//! The crates for this call either do not build for 32-bit ARM or carry a parser for all of perf.

use super::checked;
use crate::logging::OrLog;
use model::units::to_usize;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::param::page_size;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::null_mut;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const TYPE_SOFTWARE: u32 = 1;
const TYPE_TRACEPOINT: u32 = 2;
const ALL_FAULTS: u64 = 2;
const MAJOR_FAULTS: u64 = 6;
const NO_SAMPLES: u64 = 9;
/// Each sample has the pid, the time and the address.
const SAMPLE_FIELDS: u64 = 1 << 1 | 1 << 2 | 1 << 3;
/// `mmap`, `comm`, `task`, `watermark`, `mmap_data`, `sample_id_all`, `mmap2` and `use_clockid`.
const FLAGS: u64 = 1 << 8 | 1 << 9 | 1 << 13 | 1 << 14 | 1 << 17 | 1 << 18 | 1 << 23 | 1 << 25;
/// Each sample has the time and the trace event.
const TRACE_FIELDS: u64 = 1 << 2 | 1 << 10;
/// `watermark` and `use_clockid`.
const TRACE_FLAGS: u64 = 1 << 14 | 1 << 25;
pub const SAMPLE: u32 = 9;
/// `inherit` and `task`.
const FORK_FLAGS: u64 = 1 << 1 | 1 << 13;
/// The kind of record whose first field is the new process.
pub const FORK: u32 = 7;
const FD_CLOEXEC: libc::c_ulong = 1 << 3;
/// Where `data_head` and `data_tail` lie in the first page of the mapping.
const HEAD: usize = 1024;
const TAIL: usize = 1032;
/// A power of two, and a multiple of every page size.
const BUFFER_BYTES: u32 = 512 << 10;

/// The first 96 bytes of `struct perf_event_attr`.
#[repr(C)]
#[derive(Default)]
struct PerfAttributes {
    kind: u32,
    size: u32,
    config: u64,
    sample_period: u64,
    sample_type: u64,
    read_format: u64,
    flags: u64,
    wakeup_watermark: u32,
    unused: [u32; 10],
    clock: i32,
}

/// One perf event and its ring buffer. Its descriptor polls as readable when the buffer is a
/// quarter full.
pub struct PerfStream {
    event: OwnedFd,
    /// A page of control data, and then the ring.
    mapping: *mut u8,
}

impl PerfStream {
    /// Opens a stream of every process's page faults on this CPU.
    pub fn faults(cpu: usize, is_major_only: bool) -> io::Result<Self> {
        let attributes = PerfAttributes {
            kind: TYPE_SOFTWARE,
            size: 96,
            config: if is_major_only { MAJOR_FAULTS } else { ALL_FAULTS },
            sample_period: 1,
            sample_type: SAMPLE_FIELDS,
            flags: FLAGS,
            wakeup_watermark: BUFFER_BYTES / 4,
            clock: libc::CLOCK_MONOTONIC,
            ..PerfAttributes::default()
        };
        Self::open(&attributes, -1, cpu)
    }

    /// Opens a stream of every event of the tracepoint with this id on this CPU.
    pub fn tracepoint(id: u64, cpu: usize) -> io::Result<Self> {
        let attributes = PerfAttributes {
            kind: TYPE_TRACEPOINT,
            size: 96,
            config: id,
            sample_period: 1,
            sample_type: TRACE_FIELDS,
            flags: TRACE_FLAGS,
            wakeup_watermark: BUFFER_BYTES / 4,
            clock: libc::CLOCK_MONOTONIC,
            ..PerfAttributes::default()
        };
        Self::open(&attributes, -1, cpu)
    }

    /// Opens a stream of the forks of `pid`, and of all processes that it starts from now on.
    pub fn forks(pid: i32, cpu: usize) -> io::Result<Self> {
        let attributes = PerfAttributes {
            kind: TYPE_SOFTWARE,
            size: 96,
            config: NO_SAMPLES,
            flags: FORK_FLAGS,
            ..PerfAttributes::default()
        };
        Self::open(&attributes, pid, cpu)
    }

    fn open(attributes: &PerfAttributes, pid: i32, cpu: usize) -> io::Result<Self> {
        let (pid, no_group): (libc::c_long, libc::c_long) = (pid.into(), -1);
        let call = libc::SYS_perf_event_open;
        // SAFETY: `attributes` has the size that it states, and outlives the call.
        let fd = unsafe { libc::syscall(call, attributes, pid, cpu, no_group, FD_CLOEXEC) };
        let fd = checked(fd)?.try_into().map_err(io::Error::other)?;
        // SAFETY: the call has just returned this descriptor, so nothing else owns it.
        let event = unsafe { OwnedFd::from_raw_fd(fd) };
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping at an address of the kernel's choice disturbs no other memory.
        let mapping =
            unsafe { mmap(null_mut(), mapped_bytes(), protection, MapFlags::SHARED, &event, 0) }?;
        Ok(Self { event, mapping: mapping.cast() })
    }

    /// Appends the records that have come since the last call. The kernel drops what does not fit.
    pub fn read_into(&mut self, records: &mut Vec<u8>) {
        let (head, mut tail) =
            (self.position(HEAD).load(Acquire), self.position(TAIL).load(Relaxed));
        while tail < head {
            let start = tail % u64::from(BUFFER_BYTES);
            let length = (head - tail).min(u64::from(BUFFER_BYTES) - start);
            let [offset, count] = [start, length].map(to_usize);
            // SAFETY: the range lies in the ring, and the kernel leaves it alone until the tail
            // has moved past it.
            records.extend_from_slice(unsafe {
                std::slice::from_raw_parts(self.mapping.add(page_size() + offset), count)
            });
            tail += length;
        }
        self.position(TAIL).store(head, Release);
    }

    fn position(&self, offset: usize) -> &AtomicU64 {
        // SAFETY: both offsets are aligned and in the first page, which lives as long as `self`.
        unsafe { AtomicU64::from_ptr(self.mapping.add(offset).cast()) }
    }
}

// SAFETY: the mapping belongs to the stream, and to no thread.
unsafe impl Send for PerfStream {}

impl AsFd for PerfStream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}

impl Drop for PerfStream {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping, and no reference into it exists.
        unsafe { munmap(self.mapping.cast(), mapped_bytes()) }.or_log("unmap a perf buffer");
    }
}

fn mapped_bytes() -> usize {
    page_size() + BUFFER_BYTES as usize
}

/// One record, with its header.
#[derive(Clone, Copy)]
pub struct PerfRecord<'a>(pub &'a [u8]);

/// The whole records among what `read_into` gave.
pub fn records(mut bytes: &[u8]) -> impl Iterator<Item = PerfRecord<'_>> {
    std::iter::from_fn(move || {
        let size = u16::from_ne_bytes(PerfRecord(bytes).field(6)?);
        let record;
        (record, bytes) = bytes.split_at_checked(size.max(8).into())?;
        Some(PerfRecord(record))
    })
}

impl PerfRecord<'_> {
    pub fn field<const N: usize>(self, offset: usize) -> Option<[u8; N]> {
        self.0.get(offset..)?.first_chunk().copied()
    }

    pub fn u32(self, offset: usize) -> Option<u32> {
        self.field(offset).map(u32::from_ne_bytes)
    }

    pub fn u64(self, offset: usize) -> Option<u64> {
        self.field(offset).map(u64::from_ne_bytes)
    }
}
