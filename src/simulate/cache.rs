//! One simulated page cache, and the account of what it reads.

use super::Trial;
use super::index::{Access, FileId, Index, PageId};
use super::policy::Policy;
use super::readahead::Readahead;
use crate::eventlog::format::Op;
use crate::plan::cost::Model;
use crate::plan::pages::{PAGE_BYTES, Pages};
use serde::Serialize;

/// The block layer splits a longer read.
const MAX_REQUEST_PAGES: u64 = 256;

/// In pages, unless the name says otherwise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Counts {
    pub accesses: u64,
    pub misses: u64,
    pub requests: u64,
    pub read_bytes: u64,
    /// Read ahead and never used: evicted first, or still waiting at the end.
    pub wasted_bytes: u64,
    pub evicted_before_use: u64,
    pub estimated_seconds: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Absent,
    /// Missed by the access under way, and read with its first missing page.
    Demanded,
    Unused,
    /// Unused, and its use is the sign to read further ahead.
    Marked,
    Used,
}

pub struct Cache {
    policy: Box<dyn Policy>,
    states: Vec<State>,
    model: Model,
    counts: Counts,
}

/// One file of a cache, as a readahead policy sees it.
pub struct View<'a> {
    cache: &'a mut Cache,
    index: &'a mut Index,
    pub file: FileId,
    /// The rest of the access under way.
    demanded: Pages,
}

impl Cache {
    pub fn new(trial: &Trial, model: &Model) -> Self {
        let policy = trial.replacement.policy(trial.cache_pages as usize);
        Self { policy, states: Vec::new(), model: *model, counts: Counts::default() }
    }

    pub fn access(
        &mut self,
        index: &mut Index,
        readahead: &mut dyn Readahead,
        access: &Access,
        number: u64,
        page: PageId,
    ) {
        let found = self.state(page);
        self.counts.accesses += 1;
        self.counts.misses += u64::from(matches!(found, State::Absent | State::Demanded));
        match found {
            State::Absent => self.insert(index, page, State::Used),
            _ => {
                self.policy.hit(page, found == State::Used, index.next_use(page));
                self.states[page as usize] = State::Used;
            }
        }
        // A written page need not be read.
        if access.op == Op::Write {
            return;
        }
        let mut view =
            View { cache: self, index, file: access.file, demanded: number..access.pages.end };
        if found == State::Absent {
            let wanted = readahead.missed(&mut view, access, number);
            view.read_around(number, wanted);
        }
        readahead.used(&mut view, access, number, found);
    }

    pub fn view<'a>(&'a mut self, index: &'a mut Index, file: FileId) -> View<'a> {
        View { cache: self, index, file, demanded: 0..0 }
    }

    pub fn remove(&mut self, page: PageId) {
        if self.state(page) != State::Absent {
            self.policy.remove(page);
            self.counts.wasted_bytes += u64::from(self.vacate(page)) * PAGE_BYTES;
        }
    }

    pub fn finish(mut self) -> Counts {
        let waiting =
            self.states.iter().filter(|state| matches!(state, State::Unused | State::Marked));
        self.counts.wasted_bytes +=
            (waiting.count() as u64 + self.counts.evicted_before_use) * PAGE_BYTES;
        self.counts
    }

    fn state(&self, page: PageId) -> State {
        self.states.get(page as usize).copied().unwrap_or(State::Absent)
    }

    fn insert(&mut self, index: &Index, page: PageId, state: State) {
        if self.states.len() <= page as usize {
            self.states.resize(page as usize + 1, State::Absent);
        }
        self.states[page as usize] = state;
        if let Some(victim) = self.policy.insert(page, index.next_use(page)) {
            self.counts.evicted_before_use += u64::from(self.vacate(victim));
        }
    }

    /// Returns whether the page was never used.
    fn vacate(&mut self, page: PageId) -> bool {
        std::mem::replace(&mut self.states[page as usize], State::Absent) != State::Used
    }

    fn charge(&mut self, pages: u64, is_awaited: bool) {
        let requests = pages.div_ceil(MAX_REQUEST_PAGES);
        self.counts.requests += requests;
        self.counts.read_bytes += pages * PAGE_BYTES;
        self.counts.estimated_seconds += match requests {
            0 => 0.0,
            _ if is_awaited => self.model.demand_s(pages),
            _ => self.model.read_s(None, pages),
        };
    }
}

impl View<'_> {
    pub fn state(&self, page: u64) -> State {
        self.index.find(self.file, page).map_or(State::Absent, |id| self.cache.state(id))
    }

    pub fn of_file(&mut self, file: FileId) -> View<'_> {
        self.cache.view(self.index, file)
    }

    /// Reads what is absent of `pages`, with nobody waiting for it.
    pub fn read_ahead(&mut self, pages: Pages) {
        self.read(pages, None);
    }

    /// Sets whether the use of this page is reported as `State::Marked`.
    pub fn mark(&mut self, page: u64, is_marked: bool) {
        let is_unused =
            |&id: &PageId| matches!(self.cache.state(id), State::Unused | State::Marked);
        if let Some(id) = self.index.find(self.file, page).filter(is_unused) {
            self.cache.states[id as usize] = if is_marked { State::Marked } else { State::Unused };
        }
    }

    fn read_around(&mut self, missed: u64, wanted: Pages) {
        self.read(wanted.start.min(missed)..wanted.end.max(missed + 1), Some(missed));
    }

    /// `missed` has its place in the cache already.
    fn read(&mut self, pages: Pages, missed: Option<u64>) {
        let end = pages.end.min(self.index.end_of(self.file).max(self.demanded.end));
        let (mut run, mut is_awaited) = (0, false);
        for page in pages.start..end {
            let id = (Some(page) != missed).then(|| self.index.id(self.file, page));
            match id {
                Some(id) if self.cache.state(id) != State::Absent => {
                    self.cache.charge(std::mem::take(&mut run), std::mem::take(&mut is_awaited));
                    continue;
                }
                Some(id) => {
                    let is_demanded = missed.is_some() && self.demanded.contains(&page);
                    self.cache.insert(
                        self.index,
                        id,
                        if is_demanded { State::Demanded } else { State::Unused },
                    );
                }
                None => is_awaited = true,
            }
            run += 1;
        }
        self.cache.charge(run, is_awaited);
    }
}
