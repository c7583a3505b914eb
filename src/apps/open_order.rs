//! The order in which launches open their files, for guessing the next ones.

use crate::plan::path::FilePath;
use crate::predict::Predictor;
use crate::store::envelope::Format;
use crate::store::kinds::{self, StoredKind};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

const DEPTH: u8 = 5;
const MAX_CONTEXTS: u32 = 40_000;
const MIN_CONFIDENCE: f32 = 0.2;
const MAX_AHEAD: usize = 32;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OpenOrder {
    /// Of digests, since each event is kept many times over.
    predictor: Predictor<u64>,
    paths: BTreeMap<u64, FilePath>,
    #[serde(skip)]
    new: Vec<u64>,
}

impl Default for OpenOrder {
    fn default() -> Self {
        let predictor = Predictor::new(DEPTH, MAX_CONTEXTS);
        Self { predictor, paths: BTreeMap::new(), new: Vec::new() }
    }
}

impl OpenOrder {
    pub fn begin_launch(&mut self) {
        self.predictor.begin_anew();
    }

    pub fn learn(&mut self, path: &FilePath) {
        let digest = crate::plan::digest(path.as_bytes());
        self.predictor.learn(digest);
        if self.paths.insert(digest, path.clone()).is_none() {
            self.new.push(digest);
        }
    }

    pub fn likely(&self) -> impl Iterator<Item = &FilePath> {
        let digests = self.predictor.chain(MIN_CONFIDENCE, MAX_AHEAD);
        digests.into_iter().filter_map(|digest| self.paths.get(&digest))
    }

    /// Drops this launch's new names unless they `may_stay`, and those no longer guessed.
    pub fn end_launch(&mut self, may_stay: impl Fn(&FilePath) -> bool) {
        let new: BTreeSet<u64> = self.new.drain(..).collect();
        let guessed: BTreeSet<&u64> = self.predictor.followers().collect();
        self.paths
            .retain(|key, path| guessed.contains(key) && (!new.contains(key) || may_stay(path)));
    }
}

impl Format for OpenOrder {
    const KIND: StoredKind = kinds::OPEN_ORDER;
}
