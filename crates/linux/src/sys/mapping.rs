//! A read-only view of a file, for asking the kernel about its pages without using them.

use super::checked;
use crate::logging::OrLog;
use model::plan::pages::PageSet;
use model::units::{Bytes, PageRange, Pages, to_usize};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, mmap_anonymous, munmap};
use rustix::param::page_size;
use std::ffi::c_void;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::null_mut;

const IOV_MAX: usize = 1024;

/// How many of the plan's pages make one of this machine's.
pub fn machine_page() -> Pages {
    Bytes(page_size() as u64).pages_floor().max(Pages::ONE)
}

/// A mapping of part of a file. We never read its memory from user space, so a file that is
/// truncated cannot raise SIGBUS.
pub struct Mapping {
    address: *mut c_void,
    /// The length in the machine's own pages. All indices in this module count those too.
    length: usize,
    first_page: u64,
    touched: bool,
}

/// Ranges of many files side by side in memory, so that one `madvise` covers them all.
pub struct MappingGroup(Vec<Mapping>);

impl MappingGroup {
    pub fn new(ranges: &[(BorrowedFd, PageRange)]) -> io::Result<Self> {
        let lengths =
            ranges.iter().map(|(_, pages)| machine_pages(*pages).map(|(_, length)| length));
        let length = lengths.sum::<io::Result<usize>>()?;
        let bytes = length.checked_mul(page_size()).ok_or(io::ErrorKind::OutOfMemory)?;
        // SAFETY: a new mapping at an address of the kernel's choice disturbs no other memory.
        let address =
            unsafe { mmap_anonymous(null_mut(), bytes, ProtFlags::empty(), MapFlags::PRIVATE) }?;
        let mut free = Mapping { address, length, first_page: 0, touched: false };
        // The kernel merges neighbouring mappings that are alike, and would then cut the read of
        // the merged one to its readahead limit. So the protections alternate.
        let protections = [ProtFlags::READ, ProtFlags::empty()].into_iter().cycle();
        let parts = ranges.iter().zip(protections).map(|((file, pages), protection)| {
            // SAFETY: `free` is the unused rest of our own reservation, and has room for this range.
            let part =
                unsafe { Mapping::at(free.address, MapFlags::FIXED, protection, *file, *pages) }?;
            free.address = free.address.wrapping_byte_add(part.bytes());
            free.length -= part.length;
            Ok(part)
        });
        parts.collect::<io::Result<_>>().map(Self)
    }

    /// Its address and its length in bytes.
    pub(super) fn extent(&self) -> (*const c_void, usize) {
        let address = self.0.first().map_or(null_mut(), |first| first.address);
        (address, self.0.iter().map(Mapping::bytes).sum())
    }

    pub fn into_parts(self) -> Vec<Mapping> {
        self.0
    }
}

/// The first of the machine's pages that hold `pages`, and how many there are.
fn machine_pages(pages: PageRange) -> io::Result<(u64, usize)> {
    let first = pages.start.0 / machine_page().0;
    let count = usize::try_from(pages.end.0.div_ceil(machine_page().0) - first).ok();
    let count = count.filter(|count| count.checked_mul(page_size()).is_some());
    Ok((first, count.ok_or(io::ErrorKind::OutOfMemory)?))
}

impl Mapping {
    pub fn new(file: BorrowedFd, pages: PageRange) -> io::Result<Self> {
        // SAFETY: a new mapping at an address of the kernel's choice disturbs no other memory.
        unsafe { Self::at(null_mut(), MapFlags::empty(), ProtFlags::READ, file, pages) }
    }

    /// # Safety
    ///
    /// With `MapFlags::FIXED`, nothing else may use the memory at `address`.
    unsafe fn at(
        address: *mut c_void,
        flags: MapFlags,
        protection: ProtFlags,
        file: BorrowedFd,
        pages: PageRange,
    ) -> io::Result<Self> {
        let (first_page, length) = machine_pages(pages)?;
        let (bytes, offset) = (length * page_size(), first_page * page_size() as u64);
        // SAFETY: the caller vouches for the address.
        let address =
            unsafe { mmap(address, bytes, protection, flags | MapFlags::SHARED, file, offset) }?;
        Ok(Self { address, length, first_page, touched: false })
    }

    /// The plan's pages that the page at `index` covers.
    pub fn pages_at(&self, index: usize) -> PageRange {
        PageRange::with_len(machine_page() * (self.first_page + index as u64), machine_page())
    }

    /// The position of the first page in `/proc/self/pagemap`.
    pub fn virtual_page(&self) -> u64 {
        (self.address as usize / page_size()) as u64
    }

    /// The indices of the pages that have been read in.
    pub fn resident_indices(&self) -> io::Result<impl Iterator<Item = usize> + use<>> {
        let mut states = vec![0u8; self.length];
        // SAFETY: the range is this mapping, and `states` has a byte for each of its pages.
        checked(unsafe { libc::mincore(self.address, self.bytes(), states.as_mut_ptr()) })?;
        Ok(states.into_iter().enumerate().filter(|(_, state)| state & 1 == 1).map(|(at, _)| at))
    }

    pub fn resident(&self) -> io::Result<PageSet> {
        let mut resident = PageSet::default();
        for index in self.resident_indices()? {
            resident.push(self.pages_at(index));
        }
        Ok(resident)
    }

    /// Enters pages into our page table, by having the kernel copy a byte of each to `sink`.
    pub fn touch(&mut self, indices: &[usize], sink: BorrowedFd) -> io::Result<()> {
        self.advise(Advice::Random)?;
        self.touched = true;
        self.fault(indices, sink)
    }

    /// Faults pages in as an ordinary program would, so that the kernel reads around them and marks
    /// them as used.
    pub fn fault(&self, indices: &[usize], sink: BorrowedFd) -> io::Result<()> {
        for batch in indices.chunks(IOV_MAX) {
            let byte_of = |&index: &usize| libc::iovec {
                iov_base: self.address.wrapping_byte_add(index.min(self.length - 1) * page_size()),
                iov_len: 1,
            };
            let bytes: Vec<_> = batch.iter().map(byte_of).collect();
            let count = bytes.len().try_into().map_err(io::Error::other)?;
            // SAFETY: every byte lies in this mapping, and only the kernel reads them.
            checked(unsafe { libc::pwritev(sink.as_raw_fd(), bytes.as_ptr(), count, 0) })?;
        }
        Ok(())
    }

    /// Starts reading these pages, in steps so small that no readahead limit cuts one short.
    pub fn will_need(&self, ranges: impl Iterator<Item = PageRange>) {
        for page in ranges.flat_map(|range| range.chunks(machine_page())) {
            let index = to_usize((page.start.0 / machine_page().0).saturating_sub(self.first_page));
            let address = self.address.wrapping_byte_add(index.min(self.length - 1) * page_size());
            // SAFETY: the page lies in this mapping, and reading it in changes no contents.
            unsafe { madvise(address, page_size(), Advice::WillNeed) }.or_log("start a read");
        }
    }

    fn advise(&self, advice: Advice) -> io::Result<()> {
        // SAFETY: the range is this mapping, and advice on access patterns changes no contents.
        Ok(unsafe { madvise(self.address, self.bytes(), advice) }?)
    }

    fn bytes(&self) -> usize {
        self.length * page_size()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if self.length == 0 {
            return;
        }
        // Under any other advice, unmapping marks every page that we touched as used.
        if self.touched {
            self.advise(Advice::Sequential).or_log("keep pages unmarked");
        }
        // SAFETY: the range is this mapping, and no reference into it exists.
        unsafe { munmap(self.address, self.bytes()) }.or_log("unmap a file");
    }
}
