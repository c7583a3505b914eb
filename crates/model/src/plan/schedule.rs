//! Turns the wanted pages into reads, puts them in order, and works out when the boot may go on.
//!
//! The disk is fastest if all reads go in one pass, by address. But the boot can then do nothing
//! until the end of that pass. So the reads are sorted by the time at which the boot needs them and
//! cut into *sweeps*, and each sweep is sorted by address. The boot works on one sweep while the
//! next one loads.

use super::cost::{MAX_MERGED, Model, TYPICAL_SEEK};
use super::pages::PageSet;
use super::placement::Placement;
use super::span::{Moment, Span};
use super::{PhaseStarts, PlannedFile};
use crate::order::Order;
use crate::units::{Bytes, DiskAddr, Millis, PageRange, Pages};

/// How many places are tried as boundaries between the sweeps on a spinning disk. The search takes
/// time quadratic in this number.
const CUTS: usize = 16;
/// The recorded times of use are too early, because a use gets the time of the sample before it. So
/// the boot is assumed to be slower than its traces by this factor.
const PACE: f64 = 1.2;
/// If the disk reads almost sequentially, a boot that catches up with replay loses little. This
/// larger factor lets it go on sooner.
const STREAMING_PACE: f64 = 2.0;
/// A replay counts as sequential if at most one read in this many begins with a seek.
const READS_PER_JUMP: usize = 8;
/// Times of use differ from boot to boot by about this much.
const JITTER: Millis = Millis(250);
/// Without addresses, files are taken to lie this far apart, in the order of their inodes.
const GUESSED_STRIDE: Bytes = Bytes::mib(16);

/// One request, and when the boot first needs any of it. The time counts from the start of the
/// boot, and leaves out waits for the disk.
pub type Read = Span<Moment, Location>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Location {
    /// An index into the plan's files.
    pub file: usize,
    pub address: DiskAddr,
}

impl Read {
    pub fn end(&self) -> DiskAddr {
        self.info.address + self.pages.bytes()
    }
}

/// Cuts the wanted pages of the files on one device into reads.
pub struct Splitter<'a> {
    /// A gap up to this size is cheaper to read than to skip.
    pub max_gap: Pages,
    /// The most that the kernel reads for one request of ours.
    pub max_request: Pages,
    /// Where the file system starts on its disk.
    pub partition_start: DiskAddr,
    pub phase_starts: &'a PhaseStarts,
}

impl Splitter<'_> {
    /// Returns reads that cover `wanted`. A read may span a short gap, but it never includes a page
    /// of `forbidden` and never crosses the end of an extent.
    pub fn reads(
        &self,
        (index, file): (usize, &PlannedFile),
        placement: Option<&Placement>,
        wanted: &PageSet,
        forbidden: &PageSet,
    ) -> Vec<Read> {
        let inode = placement.map_or(index as u64, |placement| placement.stamp.inode);
        let guess = |page: Pages| DiskAddr(0) + GUESSED_STRIDE * inode + page.bytes();
        let mut reads = Vec::new();
        for mut rest in wanted.bridged(self.max_gap).minus(forbidden).ranges() {
            while let Some(PageRange { start, .. }) = wanted.within(rest).next() {
                let located = placement.and_then(|placement| placement.locate(start));
                let (address, extent_end) = located.unwrap_or((guess(start), Pages::MAX));
                let limit = rest.end.min(extent_end).min(start + self.max_request);
                rest.start = limit;
                // The read ends at its last wanted page, because a gap after that would save no
                // request.
                let last = wanted.within(PageRange::new(start, limit)).last();
                let pages = PageRange::new(start, last.map_or(limit, |last| last.end));
                let first_use = file.first_use(pages);
                reads.push(Read {
                    pages,
                    time: Moment { ms: self.phase_starts.since_boot(first_use), ..first_use },
                    info: Location {
                        file: index,
                        address: self.partition_start + address.offset(),
                    },
                });
            }
        }
        reads
    }
}

/// Orders the reads as one pass over the disk. This is best when no workload runs beside the
/// replay.
pub fn order_by_address(reads: &mut [Read]) {
    reads.order_by_key(|read| read.info.address);
}

/// Orders the reads into sweeps by time of first use, with each sweep in disk order. Returns the
/// number of sweeps.
pub fn order_by_use(reads: &mut [Read], model: &Model) -> usize {
    sort_by_due_time(reads);
    let ends = if model.seeks() { best_sweeps(reads, model) } else { short_sweeps(reads, model) };
    let mut start = 0;
    for &end in &ends {
        order_by_address(&mut reads[start..end]);
        start = end;
    }
    ends.len()
}

/// Sorts the reads by the time of first use. Neighbours on the disk that are needed at about the
/// same time stay together, so that the kernel can merge them into one request.
fn sort_by_due_time(reads: &mut [Read]) {
    order_by_address(reads);
    let mut groups = Vec::new();
    let mut rest = &*reads;
    while let Some(first) = rest.first() {
        let joins = |pair: &&[Read]| {
            let (previous, read) = (&pair[0], &pair[1]);
            previous.end() == read.info.address
                && read.info.address < first.info.address + MAX_MERGED.bytes()
                && read.time.phase == first.time.phase
                && read.time.ms.abs_diff(first.time.ms) <= JITTER
        };
        let group;
        (group, rest) = rest.split_at(1 + rest.windows(2).take_while(joins).count());
        groups.push((group.iter().map(|read| read.time.ms).min(), group));
    }
    groups.order_by_key(|(due, _)| *due);
    let sorted: Vec<Read> = groups.into_iter().flat_map(|(_, group)| group).copied().collect();
    reads.copy_from_slice(&sorted);
}

/// Returns where each sweep ends, for a disk that does not seek. Sweeps are short here, since their
/// only purpose is to let neighbours merge.
fn short_sweeps(reads: &[Read], model: &Model) -> Vec<usize> {
    let sweep_s = (2.0 * model.latency_s).max(32.0 * model.request_s).max(5e-3);
    let mut ends = Vec::new();
    let mut spent_s = 0.0;
    for (index, read) in reads.iter().enumerate() {
        spent_s += model.read_s(None, read.pages.len());
        let ends_phase = reads.get(index + 1).is_none_or(|next| next.time.phase != read.time.phase);
        if spent_s >= sweep_s || ends_phase {
            ends.push(index + 1);
            spent_s = 0.0;
        }
    }
    ends
}

/// Returns where each sweep ends, for a spinning disk. More sweeps cost more seeks but let the boot
/// start sooner, and dynamic programming finds the best trade.
fn best_sweeps(reads: &[Read], model: &Model) -> Vec<usize> {
    let mut cuts: Vec<usize> = (0..=CUTS).map(|cut| cut * reads.len() / CUTS).collect();
    cuts.extend((1..reads.len()).filter(|&i| reads[i].time.phase != reads[i - 1].time.phase));
    cuts.sort_unstable();
    cuts.dedup();
    let mut by_address: Vec<usize> = (0..reads.len()).collect();
    by_address.order_by_key(|&index| reads[index].info.address);

    // For each cut, `best` holds the smallest delay that the reads from there on impose on the
    // boot, and the next cut that achieves it.
    let mut best = vec![(f64::NEG_INFINITY, cuts.len()); cuts.len()];
    for from in (0..cuts.len() - 1).rev() {
        let due_s = reads[cuts[from]].time.ms.as_secs_f64();
        let lags = (from + 1..cuts.len()).rev().map(|to| {
            let sweep = by_address.iter().filter(|index| (cuts[from]..cuts[to]).contains(index));
            let sweep_s = finish_times(sweep.map(|&index| &reads[index]), model).last();
            (sweep_s.unwrap_or(0.0) + best[to].0.max(-due_s), to)
        });
        best[from] = lags.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or(best[from]);
    }
    let path = std::iter::successors(Some(best[0].1), |&cut| Some(best.get(cut)?.1));
    path.filter_map(|cut| cuts.get(cut).copied()).collect()
}

/// When each read is expected to arrive, in seconds from the start of the first one.
pub fn finish_times<'a>(
    reads: impl Iterator<Item = &'a Read>,
    model: &Model,
) -> impl Iterator<Item = f64> {
    let (mut elapsed_s, mut head) = (0.0, None);
    reads.map(move |read| {
        let forward = head.and_then(|head| read.info.address.distance_from(head));
        elapsed_s += model.read_s(Some(forward.unwrap_or(TYPICAL_SEEK)), read.pages.len());
        head = Some(read.end());
        elapsed_s
    })
}

/// How many reads must have arrived before `phase` may begin, so that the boot never overtakes the
/// remaining ones.
///
/// A boot that overtakes replay gains nothing by it. It then makes its own reads, which cause seeks
/// and needless readahead.
pub fn head_start(reads: &[Read], model: &Model, phase: usize, phase_start: Millis) -> usize {
    let jumps = reads.windows(2).filter(|pair| pair[0].end() != pair[1].info.address).count();
    let is_streaming = model.seeks() && jumps * READS_PER_JUMP <= reads.len();
    let pace = if is_streaming { STREAMING_PACE } else { PACE };
    let times: Vec<f64> = finish_times(reads.iter(), model).collect();
    let mut release_s = 0f64;
    for (read, in_by_s) in reads.iter().zip(&times) {
        if usize::from(read.time.phase) <= phase {
            let needed_after_s = pace * (read.time.ms - phase_start).as_secs_f64();
            release_s = release_s.max(in_by_s - needed_after_s);
        }
    }
    times.partition_point(|&time| time <= release_s)
}

#[cfg(test)]
mod tests;
