//! Turns wanted pages into reads, orders them, and works out when the boot may go on.

use super::cost::{MERGED_PAGES, Model, TYPICAL_SEEK_BYTES};
use super::pages::{PAGE_BYTES, PageSet, Pages, length};
use super::{Moment, Placement, PlannedFile};

/// Candidate cuts between sweeps of a spinning disk. The search is quadratic in this.
const CUTS: usize = 16;
/// How long a boot is taken to need for what it did in a second. Sampled times of use are early.
const PACE: f64 = 1.2;
/// Catching up with a head that only streams costs little, so such a boot may go on sooner.
const STREAMING_PACE: f64 = 2.0;
/// A replay streams if no more than one read in this many begins with a jump.
const READS_PER_JUMP: usize = 8;
/// Times of use differ from boot to boot by about this much.
const NEAR_MS: u64 = 250;

#[derive(Clone, Debug, PartialEq)]
pub struct Read {
    /// Index into the plan's files.
    pub file: usize,
    pub pages: Pages,
    pub address: u64,
    pub phase: u8,
    /// When the boot first needs any of it, in ms from the boot's start.
    pub due_ms: u64,
}

impl Read {
    fn end(&self) -> u64 {
        self.address.saturating_add(length(&self.pages) * PAGE_BYTES)
    }
}

/// How one file's pages become reads.
pub struct Shape<'a> {
    pub bridge_pages: u64,
    /// The most that the kernel reads for one request of ours.
    pub most_pages: u64,
    pub phase_starts: &'a [u64],
}

impl Shape<'_> {
    /// Reads for `wanted`, across short gaps but never over `forbidden` or an extent's end.
    pub fn reads(
        &self,
        (index, file): (usize, &PlannedFile),
        placement: Option<&Placement>,
        origin: u64,
        wanted: &PageSet,
        forbidden: &PageSet,
    ) -> Vec<Read> {
        let mut reads = Vec::new();
        // Without addresses, inode numbers are the best guide to where files lie.
        let guess = placement.map_or(index as u64, |at| at.stamp.inode).saturating_mul(1 << 24);
        for run in wanted.bridged(self.bridge_pages).minus(forbidden).runs() {
            let mut next = run.start;
            while let Some(first) = wanted.within(next..run.end).next() {
                let (address, extent_end) =
                    placement.map_or((None, u64::MAX), |at| at.locate(first.start));
                next = run.end.min(extent_end).min(first.start + self.most_pages);
                let end = wanted.within(first.start..next).last().map_or(next, |last| last.end);
                let pages = first.start..end;
                let uses = file.spans_in(&pages).iter().map(|span| span.first_use);
                let Moment { phase, ms } = uses.min().unwrap_or(file.opened);
                let address = address.unwrap_or(guess.saturating_add(pages.start * PAGE_BYTES));
                let due_ms = self.phase_starts[usize::from(phase)] + u64::from(ms);
                let address = address.saturating_add(origin);
                reads.push(Read { file: index, pages, address, phase, due_ms });
            }
        }
        reads
    }
}

/// One pass over the disk, for when nothing runs beside the replay.
pub fn order_by_address(reads: &mut [Read]) {
    reads.sort_by_key(|read| read.address);
}

/// Slices by time of first use, each in disk order. Returns how many slices there are.
pub fn order_by_use(reads: &mut [Read], model: &Model) -> usize {
    sort_by_due_time(reads);
    let ends = if model.seeks() { best_sweeps(reads, model) } else { even_slices(reads, model) };
    let mut start = 0;
    for &end in &ends {
        order_by_address(&mut reads[start..end]);
        start = end;
    }
    ends.len()
}

/// Neighbours on the disk that are due at about the same time stay together, to be one request.
fn sort_by_due_time(reads: &mut [Read]) {
    order_by_address(reads);
    let (mut turns, mut rest) = (Vec::with_capacity(reads.len()), &*reads);
    while let Some(first) = rest.first() {
        let (mut end, mut due_ms) = (first.address, first.due_ms);
        let joins = |read: &&Read| {
            let follows = std::mem::replace(&mut end, read.end()) == read.address;
            let fits = read.address.saturating_sub(first.address) < MERGED_PAGES * PAGE_BYTES;
            let is_near =
                read.phase == first.phase && read.due_ms.abs_diff(first.due_ms) <= NEAR_MS;
            (follows && fits && is_near).then(|| due_ms = due_ms.min(read.due_ms)).is_some()
        };
        let group;
        (group, rest) = rest.split_at(rest.iter().take_while(joins).count());
        turns.extend(group.iter().map(|read| (due_ms, read.clone())));
    }
    turns.sort_by_key(|(due_ms, _)| *due_ms);
    reads.iter_mut().zip(turns).for_each(|(place, (_, read))| *place = read);
}

/// Where distance is free, sorting only lets neighbours merge, so slices are short.
fn even_slices(reads: &[Read], model: &Model) -> Vec<usize> {
    let slice_s = (2.0 * model.latency_s).max(32.0 * model.request_s).max(5e-3);
    let mut ends = Vec::new();
    let mut spent = 0.0;
    for (at, read) in reads.iter().enumerate() {
        spent += model.read_s(None, length(&read.pages));
        if spent >= slice_s || reads.get(at + 1).is_none_or(|next| next.phase != read.phase) {
            ends.push(at + 1);
            spent = 0.0;
        }
    }
    ends
}

/// More sweeps cost more seeks, but let the boot work on one while the next loads.
fn best_sweeps(reads: &[Read], model: &Model) -> Vec<usize> {
    let mut cuts: Vec<usize> = (0..=CUTS).map(|cut| cut * reads.len() / CUTS).collect();
    cuts.extend((1..reads.len()).filter(|&at| reads[at].phase != reads[at - 1].phase));
    cuts.sort_unstable();
    cuts.dedup();
    let mut by_address: Vec<usize> = (0..reads.len()).collect();
    by_address.sort_by_key(|&at| reads[at].address);

    // From each cut on: the longest that the boot must lag behind the disk, and the next cut.
    let mut best = vec![(f64::NEG_INFINITY, cuts.len()); cuts.len()];
    for from in (0..cuts.len() - 1).rev() {
        let due_s = reads[cuts[from]].due_ms as f64 / 1e3;
        let lags = (from + 1..cuts.len()).rev().map(|to| {
            let members = by_address.iter().filter(|at| (cuts[from]..cuts[to]).contains(at));
            let sweep_s = finish_times(members.map(|&at| &reads[at]), model).last().unwrap_or(0.0);
            (sweep_s + best[to].0.max(-due_s), to)
        });
        best[from] = lags.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or(best[from]);
    }
    let path = std::iter::successors(Some(best[0].1), |&cut| Some(best.get(cut)?.1));
    path.filter_map(|cut| cuts.get(cut).copied()).collect()
}

/// When each read is expected to be in, in seconds from the first one's start.
pub fn finish_times<'a>(
    reads: impl Iterator<Item = &'a Read>,
    model: &Model,
) -> impl Iterator<Item = f64> {
    reads.scan((0.0, None), |(clock, head): &mut (f64, Option<u64>), read| {
        let pages = length(&read.pages);
        let forward = head.and_then(|head| read.address.checked_sub(head));
        *clock += model.read_s(Some(forward.unwrap_or(TYPICAL_SEEK_BYTES)), pages);
        *head = Some(read.end());
        Some(*clock)
    })
}

/// How many reads must be in before `phase` may begin, so that it never catches up with the rest.
///
/// A boot that catches up gains nothing, and its own reads then seek and read around in vain.
pub fn head_start(reads: &[Read], model: &Model, phase: u8, phase_start_ms: u64) -> usize {
    let times: Vec<f64> = finish_times(reads.iter(), model).collect();
    let needed = reads.iter().zip(&times).filter(|(read, _)| read.phase <= phase);
    let jumps = reads.windows(2).filter(|pair| pair[0].end() != pair[1].address).count();
    let is_streaming = model.seeks() && jumps * READS_PER_JUMP <= reads.len();
    let pace = if is_streaming { STREAMING_PACE } else { PACE };
    let slack_s = |read: &Read| pace * read.due_ms.saturating_sub(phase_start_ms) as f64 / 1e3;
    let release_s = needed.map(|(read, time)| time - slack_s(read)).fold(0.0, f64::max);
    times.partition_point(|&time| time <= release_s)
}
