//! What replay has loaded and skipped so far.

use linux::files::status::FileKey;
use model::history::EngineKind;
use model::plan::cost::Model;
use model::plan::pages::PageSet;
use model::plan::path::FilePath;
use model::plan::span::{Moment, Span};
use model::plan::{MAX_PHASES, Skip};
use model::units::Bytes;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap};

/// Pages that replay brought in: the phase that they were for, and the wall time of their arrival.
pub(crate) type Load = Span<Moment>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ReplayStats {
    /// The plan's phases, which the loads refer to.
    pub phases: Vec<String>,
    pub files: HashMap<FilePath, FileStats>,
    pub engine: EngineKind,
    pub gauged: GaugedDisks,
}

/// By name, the disks that this replay has timed its first reads on, with the model if they gave one.
pub(crate) type GaugedDisks = BTreeMap<String, Option<Model>>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct FileStats {
    pub loads: Vec<Load>,
    pub skip: Option<Skip>,
    /// The file that was opened for this name, which may be its successor.
    pub key: Option<FileKey>,
    /// The pages that were loaded only because reading them was cheaper than skipping them. This
    /// field and those below are filled in from the plan when replay ends.
    #[serde(skip)]
    pub bridged: PageSet,
    #[serde(skip)]
    pub withheld: PageSet,
    #[serde(skip)]
    pub proven: PageSet,
    #[serde(skip)]
    pub is_mapped: bool,
    #[serde(skip)]
    pub is_unlisted: bool,
}

impl ReplayStats {
    pub fn file(&mut self, path: &FilePath) -> &mut FileStats {
        self.files.entry(path.clone()).or_default()
    }

    /// Checks figures that came from another process for what the rest of the code relies on.
    pub fn is_valid(&self) -> bool {
        let mut loads = self.files.values().flat_map(|file| &file.loads);
        self.phases.len() <= MAX_PHASES
            && loads.all(|load| load.pages.is_valid())
            && self.gauged.values().flatten().all(|model| model.check().is_ok())
    }

    pub(crate) fn loaded_by_key(&self) -> HashMap<FileKey, PageSet> {
        let mut loaded: HashMap<_, PageSet> = HashMap::new();
        for (key, file) in self.files.values().filter_map(|file| Some((file.key?, file))) {
            let pages = loaded.entry(key).or_default();
            *pages = pages.union(&file.loaded());
        }
        loaded
    }

    /// Files each entry under the name by which the run opened its file, so that the loads can be
    /// compared with the uses.
    pub(crate) fn adopt_names<'a>(
        &mut self,
        opened: impl Iterator<Item = (FileKey, &'a FilePath)>,
    ) {
        let names: HashMap<_, _> = opened.collect();
        let new_name = |path: &FilePath, file: &FileStats| {
            names.get(&file.key?).filter(|name| **name != path).copied()
        };
        let renamed: Vec<_> =
            self.files.extract_if(|path, file| new_name(path, file).is_some()).collect();
        for (path, file) in renamed {
            let entry = self.file(new_name(&path, &file).unwrap_or(&path));
            // Two planned names can lead to one file, which was read only once.
            if entry.loads.is_empty() {
                *entry = file;
            }
        }
    }

    /// The files that count in a report.
    pub fn listed(&self) -> impl Iterator<Item = (&FilePath, &FileStats)> {
        self.files.iter().filter(|(_, file)| !file.is_unlisted)
    }

    /// The files that were skipped, in order of path.
    pub fn skipped(&self) -> Vec<(FilePath, Skip)> {
        let mut skipped = Vec::new();
        for (path, file) in self.listed() {
            // A file that was not found before its file system was mounted may have loaded since.
            if let Some(skip) = file.skip
                && (skip == Skip::Shorter || file.loads.is_empty())
            {
                skipped.push((path.clone(), skip));
            }
        }
        skipped.sort();
        skipped
    }

    /// The pages of a file that have been loaded already.
    pub(super) fn loaded(&self, path: &FilePath) -> PageSet {
        self.files.get(path).map(FileStats::loaded).unwrap_or_default()
    }

    /// How much of `wanted` has yet to be loaded.
    pub(super) fn missing(&self, path: &FilePath, wanted: &PageSet) -> Bytes {
        if self.files.get(path).is_some_and(|file| file.skip.is_some()) {
            return Bytes::ZERO;
        }
        wanted.minus(&self.loaded(path)).bytes()
    }
}

impl FileStats {
    pub fn loaded(&self) -> PageSet {
        self.loads.iter().collect()
    }
}
