//! Turns perf's records into the file pages that were faulted on. It makes no system call.
//!
//! A fault record gives only an address. To find the page, we follow each process's mappings
//! through `mmap`, `fork` and `exec`. perf does not report `munmap`, but that does no harm: a stale
//! mapping is replaced before its addresses can fault again.

use linux::files::status::FileKey;
use linux::sys::perf::{self, FORK, PerfRecord, SAMPLE};
use model::plan::pages::PageSet;
use model::units::{Bytes, PageRange, Pages};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

const COMM: u32 = 3;
const EXIT: u32 = 4;
const MMAP2: u32 = 10;
/// Set in the header of a `COMM` record that an `exec` caused.
const IS_EXEC: u16 = 1 << 13;
/// Any user can create mappings and faults, so the total number that we keep is limited.
const MAX_ENTRIES: usize = 500_000;

/// For each file that was mapped, the pages that were faulted on. The device is the superblock's.
pub type FaultedPages = HashMap<FileKey, PageSet>;

#[derive(Clone, Copy)]
struct MappedRange {
    end: u64,
    file: FileKey,
    /// The offset in the file at which the range starts.
    offset: u64,
}

/// A process's mappings, by start address. A child shares its parent's map until one of them
/// changes it.
type AddressSpace = Rc<BTreeMap<u64, MappedRange>>;

pub struct FaultTracker {
    own_pid: u32,
    processes: HashMap<u32, AddressSpace>,
    faulted: HashMap<FileKey, HashSet<Pages>>,
    /// An upper bound on the entries in both tables.
    entries: usize,
}

impl FaultTracker {
    pub fn new(own_pid: u32) -> Self {
        Self { own_pid, processes: HashMap::new(), faulted: HashMap::new(), entries: 0 }
    }

    /// Processes a batch of whole records. They may be in any order, but must all be later than
    /// those of the previous batch.
    pub fn add(&mut self, bytes: &[u8]) {
        let mut records: Vec<_> = perf::records(bytes).collect();
        records.sort_by_cached_key(|record| time_of(*record));
        for record in records {
            self.apply(record);
        }
    }

    pub fn is_full(&self) -> bool {
        self.entries > MAX_ENTRIES
    }

    /// `machine_page` is how many of the plan's pages one fault stands for.
    pub fn into_pages(self, machine_page: Pages) -> FaultedPages {
        let whole =
            |page: Pages| PageRange::with_len(page / machine_page.0 * machine_page.0, machine_page);
        let files = self.faulted.into_iter();
        files.map(|(file, pages)| (file, pages.into_iter().map(whole).collect())).collect()
    }

    /// None if the record is cut short, or of no interest.
    fn apply(&mut self, record: PerfRecord) -> Option<()> {
        let pid = record.u32(8)?;
        if pid == self.own_pid || self.is_full() {
            return None;
        }
        match record.u32(0)? {
            SAMPLE => self.fault(pid, record.u64(24)?)?,
            MMAP2 => {
                let start = record.u64(16)?;
                let file = ((record.u32(40)?, record.u32(44)?), record.u64(48)?);
                let end = start.checked_add(record.u64(24)?)?;
                self.map(pid, start, MappedRange { end, file, offset: record.u64(32)? });
            }
            // A new thread has the same pid as its parent and shares its mappings, so only a new
            // process needs an entry.
            FORK if pid != record.u32(12)? => {
                let inherited = self.processes.get(&record.u32(12)?).cloned().unwrap_or_default();
                self.processes.insert(pid, inherited);
            }
            COMM if u16::from_ne_bytes(record.field(4)?) & IS_EXEC != 0 => self.forget(pid),
            EXIT if pid == record.u32(16)? => self.forget(pid),
            _ => {}
        }
        Some(())
    }

    fn fault(&mut self, pid: u32, address: u64) -> Option<()> {
        let (start, range) = self.processes.get(&pid)?.range(..=address).next_back()?;
        let page = (Bytes(range.offset) + Bytes(address - start)).pages_floor();
        if address < range.end
            && PageRange::single(page).is_valid()
            && self.faulted.get_mut(&range.file)?.insert(page)
        {
            self.entries += 1;
        }
        Some(())
    }

    /// Replaces whatever was mapped at these addresses.
    fn map(&mut self, pid: u32, start: u64, new: MappedRange) {
        let space = self.processes.entry(pid).or_default();
        let counted = if Rc::strong_count(space) > 1 { 0 } else { space.len() };
        let space = Rc::make_mut(space);
        while let Some((&old_start, &old)) = space.range(..new.end).next_back()
            && old.end > start
        {
            space.remove(&old_start);
            if old.end > new.end {
                let offset = old.offset.saturating_add(new.end - old_start);
                space.insert(new.end, MappedRange { offset, ..old });
            }
            if old_start < start {
                space.insert(old_start, MappedRange { end: start, ..old });
            }
        }
        let (_, inode) = new.file;
        if inode != 0 {
            space.insert(start, new);
            self.faulted.entry(new.file).or_insert_with(|| {
                self.entries += 1;
                HashSet::new()
            });
        }
        self.entries = (self.entries + space.len()).saturating_sub(counted);
    }

    fn forget(&mut self, pid: u32) {
        if let Some(space) = self.processes.remove(&pid).and_then(Rc::into_inner) {
            self.entries = self.entries.saturating_sub(space.len());
        }
    }
}

/// A sample has its time at a fixed offset. Every other record ends with it.
fn time_of(record: PerfRecord) -> Option<u64> {
    record.u64(if record.u32(0)? == SAMPLE { 16 } else { record.0.len() - 8 })
}
