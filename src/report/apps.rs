//! The applications that have a plan, and what each has gained.

use super::path_as_text;
use super::words::{duration, percent, size};
use crate::apps::catalogue::Catalogue;
use engine::store;
use engine::workload::Workload;
use linux::files::root::Root;
use model::history::History;
use model::history::verdict::{Verdict, VerdictKind};
use model::plan::path::{FilePath, printable};
use model::units::Bytes;
use serde::Serialize;
use std::cmp::Reverse;

#[derive(Default, Serialize)]
pub struct AppsReport {
    /// The largest gain first.
    pub apps: Vec<AppReport>,
    predictor: PredictorReport,
}

#[derive(Serialize)]
pub struct AppReport {
    name: String,
    #[serde(serialize_with = "path_as_text")]
    path: FilePath,
    launches: u32,
    planned_bytes: Bytes,
    verdict: Verdict,
}

#[derive(Default, Serialize)]
struct PredictorReport {
    guesses: u32,
    correct: u32,
}

impl AppsReport {
    pub(crate) fn of(root: &Root, catalogue: Catalogue) -> Self {
        let mut apps = Vec::new();
        for app in catalogue.apps {
            apps.push(AppReport {
                verdict: Verdict::of(&load_history(root, &app.name)),
                name: app.name,
                path: app.program,
                launches: app.launches,
                planned_bytes: app.planned_bytes,
            });
        }
        apps.sort_by_key(|app| Reverse(app.verdict.gain_ms));
        let predictor =
            PredictorReport { guesses: catalogue.guesses, correct: catalogue.right_guesses };
        Self { apps, predictor }
    }

    /// A heading, the first `max_apps` applications, and how often the predictor was right.
    pub(crate) fn lines(&self, max_apps: usize) -> Vec<String> {
        let mut lines = vec![row("Application", "Launches", "Plan", "Cold gain", "Path")];
        lines.extend(self.apps.iter().take(max_apps).map(AppReport::line));
        if self.apps.len() > max_apps {
            let more = self.apps.len() - max_apps;
            lines.push(format!("and {more} more; `bootprefetch apps list` has all"));
        }
        lines.push(self.predictor.line());
        lines
    }
}

impl AppReport {
    fn line(&self) -> String {
        let gain = match self.verdict.kind {
            VerdictKind::Faster => duration(self.verdict.gain_ms),
            VerdictKind::NoData | VerdictKind::TooEarly => "too early".into(),
            VerdictKind::NotNeeded | VerdictKind::NoGain => "none".into(),
            VerdictKind::Slower => "slower".into(),
        };
        let name = printable(self.name.as_bytes());
        let plan = size(self.planned_bytes);
        row(&name, &self.launches.to_string(), &plan, &gain, &self.path.to_string())
    }
}

impl PredictorReport {
    fn line(&self) -> String {
        let Self { guesses, correct } = *self;
        if guesses == 0 {
            return "The next launch has not been guessed yet.".into();
        }
        let share = percent(correct, guesses);
        format!("The next launch was guessed right {correct} of {guesses} times ({share}).")
    }
}

fn row(name: &str, launches: &str, plan: &str, gain: &str, path: &str) -> String {
    format!("{name:28} {launches:>8} {plan:>10} {gain:>11}  {path}")
}

/// A history that cannot be read counts as empty, so that the other applications are still listed.
fn load_history(root: &Root, app_name: &str) -> History {
    match store::load(root, &Workload::App(app_name.to_owned()).history()) {
        Ok(history) => history.unwrap_or_default(),
        Err(error) => {
            log::warn!("{error:#}");
            History::default()
        }
    }
}
