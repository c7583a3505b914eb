//! The `predict_files` setting: learns the order in which launches open their files, and looks up
//! the likely next ones for a launch that has no plan.

use crate::host::lookup::Resolver;
use crate::host::root::Root;
use crate::host::volume::Volumes;
use crate::plan::path::FilePath;
use crate::plan::{Plan, digest};
use crate::predict::Predictor;
use crate::replay::engine::Engine;
use crate::session::{Session, Setup};
use crate::store::envelope::Format;
use crate::store::kinds::{self, StoredKind};
use crate::store::{OPENS, Writer, load_or_restart};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

const DEPTH: u8 = 5;
const MAX_CONTEXTS: u32 = 40_000;
const MIN_CONFIDENCE: f32 = 0.2;
const MAX_FILES_AHEAD: usize = 32;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OpenOrder {
    /// Its events are digests of paths, because it stores each event many times.
    predictor: Predictor<u64>,
    paths: BTreeMap<u64, FilePath>,
}

impl Default for OpenOrder {
    fn default() -> Self {
        Self { predictor: Predictor::new(DEPTH, MAX_CONTEXTS), paths: BTreeMap::new() }
    }
}

impl Format for OpenOrder {
    const KIND: StoredKind = kinds::OPEN_ORDER;
}

impl OpenOrder {
    pub fn begin_launch(&mut self) {
        self.predictor.begin_anew();
    }

    pub fn learn(&mut self, path: &FilePath) {
        self.predictor.learn(digest(path.as_bytes()));
    }

    pub fn likely(&self) -> impl Iterator<Item = &FilePath> {
        let digests = self.predictor.chain(MIN_CONFIDENCE, MAX_FILES_AHEAD);
        digests.into_iter().filter_map(|digest| self.paths.get(&digest))
    }

    /// Learns a whole launch, and stores those of its paths that `may_store` accepts.
    pub fn learn_launch(&mut self, opened: &[FilePath], may_store: impl Fn(&FilePath) -> bool) {
        self.begin_launch();
        for path in opened {
            self.learn(path);
            if may_store(path) {
                self.paths.insert(digest(path.as_bytes()), path.clone());
            }
        }
        let guessable: BTreeSet<&u64> = self.predictor.followers().collect();
        self.paths.retain(|digest, _| guessable.contains(digest));
    }
}

/// Adds a launch to the stored order.
pub(super) fn save_launch(root: &Root, opened: &[FilePath], plan: &Plan) -> Result<()> {
    let mut order: OpenOrder = load_or_restart(root, OPENS)?;
    // Temporary files and encrypted names must not be stored, and the plan has neither.
    order.learn_launch(opened, |path| plan.file(path).is_some());
    Writer::lock(root)?.save(OPENS, &order)
}

/// Follows one launch, and looks up the files that it is likely to open next.
pub(super) struct FileLookahead {
    order: OpenOrder,
    engine: Engine,
    volumes: Volumes,
    opens_seen: usize,
    looked_up: HashSet<FilePath>,
}

impl FileLookahead {
    /// How often to call [`Self::poll`].
    pub(crate) const PERIOD: Duration = Duration::from_millis(5);

    pub(crate) fn new(setup: &Setup) -> Result<Self> {
        let mut order: OpenOrder = load_or_restart(&setup.host.root, OPENS)?;
        order.begin_launch();
        let engine = Engine::new(setup.settings.use_io_uring);
        let volumes = Volumes::scan(&setup.host)?;
        Ok(Self { order, engine, volumes, opens_seen: 0, looked_up: HashSet::new() })
    }

    pub(crate) fn poll(&mut self, setup: &Setup, session: &Session) {
        let opened = session.opened_after(self.opens_seen);
        if opened.is_empty() {
            return;
        }
        self.opens_seen += opened.len();
        for path in &opened {
            self.order.learn(path);
        }
        let mut resolver = Resolver::new(&setup.host);
        let mut next = Vec::new();
        for path in self.order.likely() {
            if self.looked_up.insert(path.clone())
                && let Some(volume) = self.volumes.holding(path)
                && let Ok(mount) = resolver.enter(volume)
            {
                next.push((mount, path));
            }
        }
        let next: Vec<_> = next.iter().map(|(mount, path)| (&**mount, *path)).collect();
        self.engine.look_up(&next);
    }
}
