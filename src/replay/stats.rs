//! What replay has loaded, skipped and left out so far.

use crate::history::score::Event;
use crate::history::{EngineKind, Skip};
use crate::plan::pages::{PageSet, is_valid};
use crate::plan::path::FilePath;
use crate::plan::{MAX_PHASES, journald};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ReplayStats {
    /// The plan's phases, which the loads refer to.
    pub phases: Vec<String>,
    pub files: HashMap<FilePath, Entry>,
    pub engine: EngineKind,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Entry {
    pub loads: Vec<Event>,
    pub skip: Option<Skip>,
    /// Planned pages that were not loaded, in order to see whether they come back.
    pub left_out: PageSet,
}

impl ReplayStats {
    pub fn entry(&mut self, path: &FilePath) -> &mut Entry {
        self.files.entry(path.clone()).or_default()
    }

    /// Whether the rest of the code can rely on it, when it comes from another process.
    pub fn is_sound(&self) -> bool {
        let mut loads = self.files.values().flat_map(|entry| &entry.loads);
        self.phases.len() <= MAX_PHASES && loads.all(|load| is_valid(&load.pages))
    }

    pub fn was_loaded(&self, path: &FilePath) -> bool {
        self.files.get(path).is_some_and(|entry| !entry.loads.is_empty())
    }

    /// The files that were skipped, in order of path.
    pub fn skipped(&self) -> Vec<(FilePath, Skip)> {
        // A file that was not found before its file system was mounted may have loaded since.
        let skips = self.files.iter().filter_map(|(path, entry)| {
            let stands = |skip: &Skip| *skip == Skip::Shorter || entry.loads.is_empty();
            Some((path.clone(), entry.skip.filter(stands)?))
        });
        let mut skips: Vec<_> = skips.filter(|(path, _)| !journald::is_active(path)).collect();
        skips.sort();
        skips
    }
}

impl Entry {
    pub fn loaded(&self) -> PageSet {
        self.loads.iter().map(|load| load.pages.clone()).collect()
    }
}
