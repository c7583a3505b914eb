//! Replays a page-level log against a cache that never was, to answer "what if".

mod cache;
pub mod guessing;
mod index;
pub mod policy;
pub mod readahead;
pub mod reader;
pub mod sweep;

use crate::eventlog::format::Op;
use crate::plan::Plan;
use crate::plan::cost::Model;
use anyhow::{Result, ensure};
use cache::Cache;
pub use cache::Counts;
use index::Index;
use policy::Replacement;
use readahead::{Kind, Tuning};
use reader::{Reader, Row};
use std::io::{Read, Seek};

/// One machine to try.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trial {
    pub cache_pages: u64,
    pub replacement: Replacement,
    pub readahead: Kind,
    pub tuning: Tuning,
}

pub struct Outcome {
    pub counts: Vec<Counts>,
    /// By the gaps in `seq`.
    pub lost_events: u64,
}

impl Trial {
    /// Files' lengths, and the optimum's future, take a first pass over the log.
    pub fn needs_preview(&self) -> bool {
        self.readahead != Kind::None || self.replacement == Replacement::Opt
    }
}

/// Runs all trials side by side. `log` is read twice only if a trial `needs_preview`.
pub fn simulate(
    mut log: impl Read + Seek,
    trials: &[Trial],
    model: &Model,
    plan: Option<&Plan>,
) -> Result<Outcome> {
    let mut index = Index::default();
    if trials.iter().any(Trial::needs_preview) {
        let with_future = trials.iter().any(|trial| trial.replacement == Replacement::Opt);
        index.preview(Reader::new(&mut log)?, with_future, plan.is_some())?;
        log.rewind()?;
    }
    let mut machines = Vec::new();
    for trial in trials {
        let mut cache = Cache::new(trial, model);
        if let Some(plan) = plan.filter(|_| trial.readahead == Kind::Plan) {
            readahead::planned::preload(plan, trial.cache_pages, &mut cache, &mut index)?;
        }
        machines.push((cache, trial.readahead.policy(trial.tuning)));
    }
    let mut reader = Reader::new(log)?;
    while let Some(row) = reader.next_row()? {
        let Row { op, ref pages, .. } = row;
        if op == Op::Punch {
            for page in index.known_pages(&row) {
                machines.iter_mut().for_each(|(cache, _)| cache.remove(page));
            }
        } else if op.is_access() {
            let access = index.access(&row);
            for number in pages.clone() {
                let page = index.reach(access.file, number);
                for (cache, readahead) in &mut machines {
                    cache.access(&mut index, &mut **readahead, &access, number, page);
                }
            }
            index.check_size()?;
        }
    }
    let counts: Vec<Counts> = machines.into_iter().map(|(cache, _)| cache.finish()).collect();
    ensure!(
        counts.iter().all(|counts| counts.accesses > 0) || reader.rows == 0,
        "no row is a read, a fault or a write"
    );
    Ok(Outcome { counts, lost_events: reader.lost_events })
}
