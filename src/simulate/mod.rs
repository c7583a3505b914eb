//! Runs a page-level log through simulated page caches, to compare memory sizes and policies.
//!
//! `reader` parses the log, and `index` numbers its files and pages. A `cache` holds pages and
//! counts reads, `policy` chooses what it evicts, and `readahead` chooses what else it reads.

mod cache;
pub mod guessing;
mod index;
mod memory;
pub mod policy;
pub mod readahead;
pub mod reader;
pub mod sweep;

pub use cache::CacheCounts;

use anyhow::{Result, ensure};
use cache::{PageCache, PageState};
use engine::eventlog::format::PageOp;
use index::{FileAccess, PageId, PageIndex};
use model::plan::Plan;
use model::plan::cost::Model;
use model::units::{PageRange, Pages};
use policy::Replacement;
use readahead::{ReadaheadKind, ReadaheadPolicy, ReadaheadTuning};
use reader::LogReader;
use std::io::{Read, Seek};

/// One page cache to simulate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CacheConfig {
    pub capacity: Pages,
    pub replacement: Replacement,
    pub readahead: ReadaheadKind,
    pub tuning: ReadaheadTuning,
}

pub struct SimulationResult {
    /// One for each configuration, in the same order.
    pub counts: Vec<CacheCounts>,
    /// The events that the log lacks, going by the gaps in its `seq` column.
    pub lost_events: u64,
}

/// A cache, and the readahead policy that fills it.
struct Simulator {
    cache: PageCache,
    readahead: Box<dyn ReadaheadPolicy>,
}

impl CacheConfig {
    /// Readahead must know where files end, and the optimum must know all accesses in advance.
    pub(crate) fn needs_first_pass(&self) -> bool {
        self.readahead != ReadaheadKind::None || self.replacement == Replacement::Opt
    }
}

/// Simulates all configurations side by side. `log` is rewound only if one `needs_first_pass`.
pub fn simulate(
    mut log: impl Read + Seek,
    configs: &[CacheConfig],
    model: &Model,
    plan: Option<&Plan>,
) -> Result<SimulationResult> {
    let mut index = PageIndex::default();
    if configs.iter().any(CacheConfig::needs_first_pass) {
        let with_next_uses = configs.iter().any(|config| config.replacement == Replacement::Opt);
        index.first_pass(LogReader::new(&mut log)?, with_next_uses, plan)?;
        log.rewind()?;
    }

    let mut simulators = Vec::new();
    for config in configs {
        simulators.push(Simulator::new(config, model, plan, &mut index)?);
    }
    let mut reader = LogReader::new(log)?;
    run_log(&mut reader, &mut index, &mut simulators)?;

    let counts: Vec<_> = simulators.into_iter().map(|simulator| simulator.cache.finish()).collect();
    ensure!(
        counts.iter().all(|counts| counts.accesses > 0) || reader.rows == 0,
        "no row is a read, a fault or a write"
    );
    Ok(SimulationResult { counts, lost_events: reader.lost_events })
}

fn run_log(
    reader: &mut LogReader<impl Read>,
    index: &mut PageIndex,
    simulators: &mut [Simulator],
) -> Result<()> {
    while let Some(row) = reader.next_row()? {
        if row.op == PageOp::Punch {
            for id in index.punch(&row) {
                for simulator in &mut *simulators {
                    simulator.cache.remove(id);
                }
            }
        } else if row.op.is_access() {
            let access = index.access(&row);
            for page in access.pages.iter() {
                let id = index.advance(access.file, page);
                for simulator in &mut *simulators {
                    let slots = simulator.cache.slots();
                    simulator.access(index, &access, page, id);
                    index.memory.count(simulator.cache.slots() - slots);
                    index.check_limits()?;
                }
            }
        }
        index.check_limits()?;
    }
    Ok(())
}

impl Simulator {
    fn new(
        config: &CacheConfig,
        model: &Model,
        plan: Option<&Plan>,
        index: &mut PageIndex,
    ) -> Result<Self> {
        let mut cache = PageCache::new(config.replacement.policy(config.capacity), model);
        if config.readahead == ReadaheadKind::Plan
            && let Some(plan) = plan
        {
            readahead::planned::preload(plan, config.capacity, &mut cache, index)?;
        }
        Ok(Self { cache, readahead: config.readahead.policy(config.tuning) })
    }

    /// Simulates one `page` of `access`, whose number in the index is `id`.
    fn access(&mut self, index: &mut PageIndex, access: &FileAccess, page: Pages, id: PageId) {
        let found = self.cache.access(index, id);
        // A written page need not be read.
        if access.op == PageOp::Write {
            return;
        }
        let demanded = PageRange::new(page, access.pages.end);
        let mut file = self.cache.file(index, access.file).with_demanded(demanded);
        if found == PageState::Absent {
            let wanted = self.readahead.on_miss(&file, access, page);
            file.read_missed(page, wanted);
        }
        self.readahead.on_access(&mut file, access, page, found);
    }
}

#[cfg(test)]
pub(crate) mod tests;
