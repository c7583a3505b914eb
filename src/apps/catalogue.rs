//! The applications that have a plan: which keep it, and which is likely to be launched next.

use crate::plan::Plan;
use crate::plan::pages::PAGE_LIMIT;
use crate::plan::path::FilePath;
use crate::predict::Predictor;
use crate::store::envelope::Format;
use crate::store::kinds::{self, StoredKind};
use serde::{Deserialize, Serialize};

pub const MAX_APPS: usize = 64;
/// An application that was in memory anyway at its first launch in this many boots needs no plan.
const WARM_BOOTS_ALLOWED: u8 = 3;
const SENTINELS: u64 = 8;
const DEPTH: u8 = 3;
const MAX_CONTEXTS: u32 = 2048;
const MIN_CONFIDENCE: f32 = 0.6;
const MAX_ANTICIPATED: usize = 2;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Catalogue {
    /// The one launched last comes last.
    pub apps: Vec<App>,
    predictor: Predictor<String>,
    /// Launches that the predictor had a confident guess for, and those that it got right.
    pub guesses: u32,
    pub right_guesses: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct App {
    /// Its file name and a hash of its path.
    pub name: String,
    pub program: FilePath,
    /// Whose launch earned it its place.
    pub user: u32,
    pub launches: u32,
    pub planned_bytes: u64,
    /// How long a launch goes on reading.
    pub usual_ms: u32,
    /// Pages spread over the plan. If all are in memory, the rest probably is too.
    pub sentinels: Vec<(FilePath, u64)>,
    warm_boots: u8,
    /// It was loaded on a guess, so being in memory says nothing against it.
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

    /// Enters a launch that waited for the disk, and the plan that came of it.
    pub fn launched_cold(&mut self, name: &str, program: &FilePath, user: u32, plan: &Plan) {
        let known = self.take(name);
        self.apps.push(App {
            name: name.to_owned(),
            program: program.clone(),
            user: known.as_ref().map_or(user, |app| app.user),
            launches: known.map_or(0, |app| app.launches).saturating_add(1),
            planned_bytes: plan.bytes(),
            usual_ms: u32::try_from(plan.length_ms()).unwrap_or(u32::MAX),
            sentinels: sentinels(plan),
            warm_boots: 0,
            anticipated: false,
        });
        self.predictor_sees(name);
        if self.apps.len() > MAX_APPS {
            // The user with the most gives way, so that nobody can crowd the others out.
            let held = |app: &App| self.apps.iter().filter(|other| other.user == app.user).count();
            let most = self.apps.iter().map(held).max();
            let oldest = self.apps.iter().find(|app| Some(held(app)) == most);
            oldest.map(|app| app.name.clone()).inspect(|name| self.forget(name));
        }
    }

    /// Enters a launch that found its pages in memory.
    pub fn launched_warm(&mut self, name: &str, is_first_of_boot: bool) {
        let Some(mut app) = self.take(name) else { return };
        let was_anticipated = std::mem::take(&mut app.anticipated);
        app.launches = app.launches.saturating_add(1);
        app.warm_boots =
            app.warm_boots.saturating_add((is_first_of_boot && !was_anticipated).into());
        if app.warm_boots >= WARM_BOOTS_ALLOWED {
            return self.forget(name);
        }
        self.apps.push(app);
        self.predictor_sees(name);
    }

    /// The applications that are likely to come next, which the caller is to load.
    pub fn anticipate(&mut self) -> Vec<String> {
        let mut names = self.predictor.chain(MIN_CONFIDENCE, MAX_ANTICIPATED);
        names.retain(|name| self.apps.last().is_some_and(|last| last.name != *name));
        names.dedup();
        self.apps.iter_mut().for_each(|app| app.anticipated |= names.contains(&app.name));
        names
    }

    pub fn forget(&mut self, name: &str) {
        self.take(name);
        self.predictor.retain(|event| event != name);
    }

    fn take(&mut self, name: &str) -> Option<App> {
        Some(self.apps.remove(self.apps.iter().position(|app| app.name == name)?))
    }

    fn predictor_sees(&mut self, name: &str) {
        if let Some(guess) = self.predictor.chain(MIN_CONFIDENCE, 1).first() {
            self.guesses = self.guesses.saturating_add(1);
            self.right_guesses = self.right_guesses.saturating_add((guess == name).into());
        }
        self.predictor.learn(name.to_owned());
    }
}

fn sentinels(plan: &Plan) -> Vec<(FilePath, u64)> {
    let runs = plan.files.iter().flat_map(|file| file.spans.iter().map(move |span| (file, span)));
    let pages = runs.flat_map(|(file, span)| span.pages.clone().map(move |page| (file, page)));
    let step = (plan.bytes() / crate::plan::pages::PAGE_BYTES).div_ceil(SENTINELS).max(1) as usize;
    pages.skip(step / 2).step_by(step).map(|(file, page)| (file.path.clone(), page)).collect()
}

impl Format for Catalogue {
    const KIND: StoredKind = kinds::CATALOGUE;

    fn check(&self) -> Result<(), &'static str> {
        let plain = self.apps.iter().all(|app| !app.name.contains('/'));
        let mut pages = self.apps.iter().flat_map(|app| &app.sentinels).map(|(_, page)| *page);
        let valid = plain && pages.all(|page| page < PAGE_LIMIT);
        valid.then_some(()).ok_or("an application's entry is impossible")
    }
}
