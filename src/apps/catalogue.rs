//! The catalogue lists the applications that have a plan. It decides which of them keep their plan,
//! and predicts which is launched next.

use engine::store::envelope::Format;
use engine::store::kinds::{self, StoredKind};
use model::plan::Plan;
use model::plan::path::FilePath;
use model::predict::Predictor;
use model::units::{Bytes, MAX_PAGES, Millis, Pages, to_usize};
use serde::{Deserialize, Serialize};

pub const MAX_APPS: usize = 64;
/// If an application was already in memory at its first launch in this many boots, it needs no plan
/// and is forgotten.
const MAX_WARM_BOOTS: u8 = 3;
const MAX_SENTINELS: u64 = 8;
const DEPTH: u8 = 3;
const MAX_CONTEXTS: u32 = 2048;
const MIN_CONFIDENCE: f32 = 0.6;
const MAX_ANTICIPATED: usize = 2;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Catalogue {
    /// Sorted by the time of the last launch, with the most recent at the end.
    pub apps: Vec<App>,
    predictor: Predictor<String>,
    /// Launches that the predictor had a confident guess for, and those that it got right.
    pub guesses: u32,
    pub right_guesses: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct App {
    /// The program's file name, followed by a hash of its path.
    pub name: String,
    pub program: FilePath,
    /// The user whose launch first gave it a plan.
    pub user: u32,
    pub launches: u32,
    pub planned_bytes: Bytes,
    /// How long a launch goes on reading.
    pub usual_length: Millis,
    /// A few pages spread over the plan. If all of them are in memory, the rest probably is too.
    pub sentinels: Vec<(FilePath, Pages)>,
    /// The number of boots in which its first launch was warm, counted since it was last launched
    /// cold.
    warm_boots: u8,
    /// True if we loaded it on a guess. Its next launch is then warm because of us, and does not
    /// count in `warm_boots`.
    anticipated: bool,
}

impl Default for Catalogue {
    fn default() -> Self {
        let predictor = Predictor::new(DEPTH, MAX_CONTEXTS);
        Self { apps: Vec::new(), predictor, guesses: 0, right_guesses: 0 }
    }
}

impl Catalogue {
    pub fn get(&self, name: &str) -> Option<&App> {
        self.apps.iter().find(|app| app.name == name)
    }

    /// Records a launch that waited for the disk, and the plan that came of it.
    pub fn launched_cold(&mut self, name: &str, program: &FilePath, user: u32, plan: &Plan) {
        let known = self.take(name);
        self.apps.push(App {
            name: name.to_owned(),
            program: program.clone(),
            user: known.as_ref().map_or(user, |app| app.user),
            launches: known.map_or(0, |app| app.launches).saturating_add(1),
            planned_bytes: plan.bytes(),
            usual_length: plan.duration(),
            sentinels: sentinels(plan),
            warm_boots: 0,
            anticipated: false,
        });
        self.train_predictor(name);
        if self.apps.len() > MAX_APPS {
            self.evict_one();
        }
    }

    /// Records a launch that found its pages in memory.
    pub fn launched_warm(&mut self, name: &str, is_first_of_boot: bool) {
        let Some(mut app) = self.take(name) else { return };
        let was_anticipated = std::mem::take(&mut app.anticipated);
        app.launches = app.launches.saturating_add(1);
        if is_first_of_boot && !was_anticipated {
            app.warm_boots = app.warm_boots.saturating_add(1);
        }
        if app.warm_boots >= MAX_WARM_BOOTS {
            self.forget(name);
            return;
        }
        self.apps.push(app);
        self.train_predictor(name);
    }

    /// The applications that are likely to come next, which the caller is to load.
    pub fn anticipate(&mut self) -> Vec<String> {
        let mut names = self.predictor.chain(MIN_CONFIDENCE, MAX_ANTICIPATED);
        names.retain(|name| self.apps.last().is_some_and(|last| last.name != *name));
        names.dedup();
        for app in &mut self.apps {
            app.anticipated |= names.contains(&app.name);
        }
        names
    }

    pub(crate) fn forget(&mut self, name: &str) {
        self.take(name);
        self.predictor.retain(|event| event != name);
    }

    /// Drops the oldest application of the user who has the most, so that nobody can crowd the
    /// others out.
    fn evict_one(&mut self) {
        let count_for = |user| self.apps.iter().filter(|app| app.user == user).count();
        let max_count = self.apps.iter().map(|app| count_for(app.user)).max();
        if let Some(oldest) = self.apps.iter().find(|app| Some(count_for(app.user)) == max_count) {
            let name = oldest.name.clone();
            self.forget(&name);
        }
    }

    fn take(&mut self, name: &str) -> Option<App> {
        let index = self.apps.iter().position(|app| app.name == name)?;
        Some(self.apps.remove(index))
    }

    fn train_predictor(&mut self, name: &str) {
        if let Some(guess) = self.predictor.chain(MIN_CONFIDENCE, 1).first() {
            self.guesses = self.guesses.saturating_add(1);
            if guess == name {
                self.right_guesses = self.right_guesses.saturating_add(1);
            }
        }
        self.predictor.learn(name.to_owned());
    }
}

/// Picks pages at even intervals through the plan.
fn sentinels(plan: &Plan) -> Vec<(FilePath, Pages)> {
    let pages = plan.files.iter().flat_map(|file| {
        let pages = file.spans.iter().flat_map(|span| span.pages.iter());
        pages.map(|page| (&file.path, page))
    });
    let total = plan.bytes().pages_floor();
    let step = to_usize(total.0.div_ceil(MAX_SENTINELS)).max(1);
    pages.skip(step / 2).step_by(step).map(|(path, page)| (path.clone(), page)).collect()
}

impl Format for Catalogue {
    const KIND: StoredKind = kinds::CATALOGUE;

    fn check(&self) -> Result<(), &'static str> {
        for app in &self.apps {
            // The name becomes part of a path, so it must not contain a slash.
            if app.name.contains('/') || app.sentinels.iter().any(|(_, page)| *page >= MAX_PAGES) {
                return Err("an application's entry is impossible");
            }
        }
        Ok(())
    }
}
