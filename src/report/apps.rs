//! The applications that have a plan, and what each has gained.

use super::path_as_text;
use super::words::{duration, percent, size};
use crate::apps::catalogue::Catalogue;
use crate::history::History;
use crate::host::root::Root;
use crate::plan::path::{FilePath, printable};
use crate::report::verdict::{Kind, Verdict};
use crate::store::{self, Workload};
use serde::Serialize;
use std::cmp::Reverse;

#[derive(Default, Serialize)]
pub struct Apps {
    /// The largest gain first.
    pub apps: Vec<App>,
    predictor: Predictions,
}

#[derive(Serialize)]
pub struct App {
    name: String,
    #[serde(serialize_with = "path_as_text")]
    path: FilePath,
    launches: u32,
    planned_bytes: u64,
    verdict: Verdict,
}

#[derive(Default, Serialize)]
struct Predictions {
    guesses: u32,
    correct: u32,
}

impl Apps {
    pub fn of(root: &Root, catalogue: Catalogue) -> Self {
        let apps = catalogue.apps.into_iter().map(|app| {
            let history = store::load::<History>(root, &Workload::App(app.name.clone()).history());
            let history = history.inspect_err(|error| log::warn!("{error:#}")).ok().flatten();
            App {
                name: app.name,
                path: app.program,
                launches: app.launches,
                planned_bytes: app.planned_bytes.0,
                verdict: Verdict::of(&history.unwrap_or_default()),
            }
        });
        let mut apps: Vec<_> = apps.collect();
        apps.sort_by_key(|app| Reverse(app.verdict.gain_ms));
        let predictor =
            Predictions { guesses: catalogue.guesses, correct: catalogue.right_guesses };
        Self { apps, predictor }
    }

    /// A heading, the first `most` applications, and the predictor's record.
    pub fn lines(&self, most: usize) -> Vec<String> {
        let row = |name: &str, [launches, plan, gain]: [&str; 3], path: &str| {
            format!("{name:28} {launches:>8} {plan:>10} {gain:>11}  {path}")
        };
        let mut lines = vec![row("Application", ["Launches", "Plan", "Cold gain"], "Path")];
        lines.extend(self.apps.iter().take(most).map(|app| {
            let gain = match app.verdict.kind {
                Kind::Faster => duration(app.verdict.gain_ms),
                Kind::NoData | Kind::TooEarly => "too early".into(),
                Kind::NotNeeded | Kind::NoGain => "none".into(),
                Kind::Slower => "slower".into(),
            };
            let cells = [&*app.launches.to_string(), &size(app.planned_bytes), &gain];
            row(&printable(app.name.as_bytes()), cells, &app.path.to_string())
        }));
        if self.apps.len() > most {
            lines.push(format!(
                "and {} more; `bootprefetch apps list` has all",
                self.apps.len() - most
            ));
        }
        lines.push(match self.predictor {
            Predictions { guesses: 0, .. } => "The next launch has not been guessed yet.".into(),
            Predictions { guesses, correct } => format!(
                "The next launch was guessed right {correct} of {guesses} times ({}).",
                percent(correct, guesses)
            ),
        });
        lines
    }
}
