//! Makes one plan of several machines' plans, by a vote on every page.
//!
//! The plans are counted one at a time, so memory depends on how much they differ, and not on how
//! many there are. If they differ too much to be counted in one go, the vote becomes Misra and
//! Gries's search for frequent items: whenever the table is full, every entry loses a vote. What
//! enough plans share survives that, and a second reading then counts the survivors exactly.

use super::pages::PageSet;
use super::path::FilePath;
use super::span::{Moment, PlannedSpan, Recurrence, within};
use super::{MAX_PHASES, MetadataBlocks, Plan, PlannedFile};
use crate::units::{PageRange, Pages};
use anyhow::{Result, ensure};
use std::borrow::Borrow;
use std::collections::BTreeMap;

/// The table may take this much memory, as `Election::size` estimates it.
const MAX_TABLE_BYTES: usize = 256 << 20;
/// The memory that a file and a range take in the table, including the slack in their B-trees.
const FILE_BYTES: usize = 1200;
const RANGE_BYTES: usize = 96;

/// Keeps exactly the pages that at least `quorum` of `count` plans have, each in the earliest phase
/// that any of them gives it. `read` is asked for each plan once or twice.
pub fn merge_fleet<P: Borrow<Plan>>(
    count: usize,
    quorum: usize,
    read: impl FnMut(usize) -> Result<P>,
) -> Result<Plan> {
    merge_within(MAX_TABLE_BYTES, count, quorum, read)
}

/// As `merge_fleet`, with a table of at most `limit` bytes.
pub fn merge_within<P: Borrow<Plan>>(
    limit: usize,
    count: usize,
    quorum: usize,
    mut read: impl FnMut(usize) -> Result<P>,
) -> Result<Plan> {
    let too_different =
        || format!("the plans differ too much to be merged in {} MiB", limit.div_ceil(1 << 20));
    let (mut election, mut votes_lost) = (Election::default(), 0);
    for index in 0..count {
        election.add(read(index)?.borrow(), None)?;
        while election.size > limit {
            votes_lost += 1;
            ensure!(votes_lost < quorum, "{}: ask for a larger share", too_different());
            election.take_one_vote_from_all();
        }
    }
    if votes_lost > 0 {
        let survivors = std::mem::take(&mut election).result(quorum - votes_lost);
        for index in 0..count {
            election.add(read(index)?.borrow(), Some(&survivors))?;
            ensure!(election.size <= limit, too_different());
        }
    }
    Ok(election.result(quorum))
}

#[derive(Default)]
struct Election {
    phases: Vec<String>,
    files: BTreeMap<FilePath, FileVotes>,
    /// The votes for metadata blocks, by file system id. Clones of one image share that id.
    metadata: BTreeMap<u64, PageVotes>,
    size: usize,
}

struct FileVotes {
    /// What is known of the file, apart from its pages.
    file: PlannedFile,
    votes: usize,
    pages: PageVotes,
}

/// Each entry's votes apply from its page up to the next entry's page. The last entry only marks
/// the end.
#[derive(Default)]
struct PageVotes(BTreeMap<Pages, Votes>);

#[derive(Clone, Copy, Default, PartialEq)]
struct Votes {
    count: usize,
    /// The earliest use in any plan.
    first_use: Option<Moment>,
    is_proven: bool,
}

impl Election {
    /// With `candidates`, only the files and pages that they have are counted.
    fn add(&mut self, plan: &Plan, candidates: Option<&Plan>) -> Result<()> {
        let phases = self.add_phases(&plan.phases)?;
        let renumbered = |time: Moment| Moment { phase: phases[usize::from(time.phase)], ..time };
        for file in &plan.files {
            let mut pages = file.pages();
            if let Some(candidates) = candidates {
                let Some(candidate) = candidates.file(&file.path) else { continue };
                pages = pages.intersection(&candidate.pages());
            }
            let opened = renumbered(file.opened);
            let known = self.files.entry(file.path.clone()).or_insert_with(|| {
                let placement = file.placement.clone();
                let empty = PlannedFile::new(file.path.clone(), file.kind, opened);
                let file = PlannedFile { opener: file.opener, placement, ..empty };
                let new = FileVotes { file, votes: 0, pages: PageVotes::default() };
                self.size += new.size();
                new
            });
            self.size -= known.size();
            known.votes += 1;
            known.file.kind = known.file.kind.max(file.kind);
            known.file.opener = known.file.opener.min(file.opener);
            known.file.role = known.file.role.max(file.role);
            known.file.opened = known.file.opened.min(opened);
            for span in within(&file.spans, &pages) {
                let time = renumbered(span.time);
                known.pages.change(span.pages, |votes| votes.add_use(time));
            }
            for pages in file.proven.intersection(&pages).ranges() {
                known.pages.change(pages, |votes| votes.is_proven = true);
            }
            self.size += known.size();
        }
        for MetadataBlocks { file_system, pages } in &plan.metadata {
            let wanted = candidates.map_or(Some(pages), |plan| plan.metadata_of(*file_system));
            let Some(wanted) = wanted else { continue };
            let known = self.metadata.entry(*file_system).or_default();
            self.size -= known.size();
            for pages in pages.intersection(wanted).ranges() {
                known.change(pages, |votes| votes.count += 1);
            }
            self.size += known.size();
        }
        Ok(())
    }

    /// Adds any new phases, and returns the index of each of `names`. A new phase is inserted after
    /// the phase that precedes it in `names`.
    fn add_phases(&mut self, names: &[String]) -> Result<Vec<u8>> {
        let mut next = 0;
        for name in names {
            if !self.phases.contains(name) {
                ensure!(self.phases.len() < MAX_PHASES, "the plans have too many different phases");
                self.phases.insert(next.into(), name.clone());
                for time in self.files.values_mut().flat_map(FileVotes::times) {
                    time.phase += u8::from(time.phase >= next);
                }
            }
            next = self.index_of(name) + 1;
        }
        Ok(names.iter().map(|name| self.index_of(name)).collect())
    }

    fn index_of(&self, phase: &str) -> u8 {
        (0..).zip(&self.phases).find(|(_, name)| *name == phase).map_or(0, |(index, _)| index)
    }

    fn take_one_vote_from_all(&mut self) {
        self.files.retain(|_, file| {
            file.votes -= 1;
            file.pages.take_one_vote_from_all();
            file.votes > 0
        });
        self.metadata.retain(|_, pages| {
            pages.take_one_vote_from_all();
            !pages.0.is_empty()
        });
        let files = self.files.values().map(FileVotes::size);
        self.size = files.chain(self.metadata.values().map(PageVotes::size)).sum();
    }

    fn result(self, quorum: usize) -> Plan {
        let elected = self.files.into_values().filter(|file| file.votes >= quorum);
        let metadata = self.metadata.iter().map(|(&file_system, votes)| MetadataBlocks {
            file_system,
            pages: votes.with_at_least(quorum).map(|(pages, _)| pages).collect(),
        });
        Plan {
            phases: self.phases,
            files: elected.map(|file| file.result(quorum)).collect(),
            metadata: metadata.filter(|blocks| !blocks.pages.is_empty()).collect(),
            ..Plan::default()
        }
    }
}

impl FileVotes {
    fn size(&self) -> usize {
        let extents = self.file.placement.as_ref().map_or(0, |at| size_of_val(&at.extents[..]));
        FILE_BYTES + 2 * self.file.path.as_bytes().len() + extents + self.pages.size()
    }

    fn times(&mut self) -> impl Iterator<Item = &mut Moment> {
        let uses = self.pages.0.values_mut().filter_map(|votes| votes.first_use.as_mut());
        uses.chain([&mut self.file.opened])
    }

    fn result(self, quorum: usize) -> PlannedFile {
        let (mut spans, mut proven) = (Vec::<PlannedSpan>::new(), PageSet::default());
        for (pages, votes) in self.pages.with_at_least(quorum) {
            let Some(time) = votes.first_use else { continue };
            let info = if votes.count > 1 { Recurrence::Several } else { Recurrence::Once };
            super::span::push_joined(&mut spans, PlannedSpan { pages, time, info });
            if votes.is_proven {
                proven.push(pages);
            }
        }
        PlannedFile { spans, proven, ..self.file }
    }
}

impl PageVotes {
    fn size(&self) -> usize {
        self.0.len() * RANGE_BYTES
    }

    fn change(&mut self, pages: PageRange, change: impl Fn(&mut Votes)) {
        for edge in [pages.start, pages.end] {
            let around = self.0.range(..=edge).next_back().map(|(_, votes)| *votes);
            self.0.insert(edge, around.unwrap_or_default());
        }
        self.0.range_mut(pages.start..pages.end).for_each(|(_, votes)| change(votes));
    }

    fn take_one_vote_from_all(&mut self) {
        let mut previous = Votes::default();
        self.0.retain(|_, votes| {
            *votes = match votes.count {
                0 | 1 => Votes::default(),
                count => Votes { count: count - 1, ..*votes },
            };
            std::mem::replace(&mut previous, *votes) != *votes
        });
    }

    fn with_at_least(&self, quorum: usize) -> impl Iterator<Item = (PageRange, &Votes)> {
        let ranges = self.0.iter().zip(self.0.keys().skip(1));
        let ranges = ranges.map(|((&start, votes), &end)| (PageRange::new(start, end), votes));
        ranges.filter(move |(_, votes)| votes.count >= quorum)
    }
}

impl Votes {
    fn add_use(&mut self, time: Moment) {
        self.first_use = Some(self.first_use.map_or(time, |earliest| earliest.min(time)));
        self.count += 1;
    }
}

#[cfg(test)]
mod tests;
