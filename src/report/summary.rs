//! The verdict in words, the same in the terminal and on the page.

use super::words::{count, duration, percent};
use crate::history::History;
use crate::plan::orders::{BOOTS_OF_REST, ReplayMode};
use crate::report::verdict::{Kind, Storage, Verdict};
use crate::store::Workload;
use serde::Serialize;

#[derive(Serialize)]
pub struct Summary {
    pub headline: String,
    pub details: Vec<String>,
}

/// A boot and a wrapped command are spoken of differently.
struct Terms {
    noun: &'static str,
    who: &'static str,
    again: &'static str,
    compare: String,
}

impl Summary {
    pub fn of(
        history: &History,
        workload: &Workload,
        verdict: &Verdict,
        storage: Option<Storage>,
        next: ReplayMode,
    ) -> Self {
        let terms = Terms::of(workload);
        let noun = terms.noun;
        let mut details = evidence(verdict, &terms);
        details.extend(storage.map(|Storage { is_cause, waited_ms, of_ms }| {
            let lead = match (is_cause, verdict.kind) {
                (true, _) => "Storage matters here",
                (false, Kind::Faster) => "Storage is not the cause of most of the time",
                (false, _) => "Storage is not the cause",
            };
            let (waited, whole) = (duration(waited_ms), duration(of_ms));
            let share = percent(waited_ms, of_ms);
            format!("{lead}: it costs an estimated {waited} of a {whole} {noun} ({share}).")
        }));
        let idle_ms = history.boots.last().map_or(0, |last| last.timing.idle_ms);
        if idle_ms > 0 {
            let idle = duration(idle_ms);
            details.push(format!(
                "Left out: {idle} at a prompt, or waiting for a network or a device."
            ));
        }
        if next != ReplayMode::Replay {
            details.push(format!("The next {noun} {}.", next.explanation()));
        }
        if next == ReplayMode::StandDown {
            details.push(format!(
                "Replay is tried again when the system changes, or after {BOOTS_OF_REST} {noun}s."
            ));
        }
        if history.controls_wanted > 0 {
            let left = count(history.controls_wanted.into(), noun);
            details.push(format!("A comparison is under way, with {left} without prefetch to go."));
        }
        Self { headline: headline(history, verdict, &terms), details }
    }
}

impl Terms {
    fn of(workload: &Workload) -> Self {
        let (noun, who, again, flag) = match workload {
            Workload::Boot => ("boot", "This machine", "reboot", String::new()),
            Workload::App(name) => {
                ("launch", "This application", "launch it cold", format!(" --app {name}"))
            }
            Workload::Command(name) => {
                ("run", "This command", "use `bootprefetch run`", format!(" --name {name}"))
            }
        };
        Self { noun, who, again, compare: format!("`bootprefetch compare{flag}`") }
    }
}

fn headline(history: &History, verdict: &Verdict, terms: &Terms) -> String {
    let Terms { noun, who, again, compare } = terms;
    let (without_ms, with_ms) = (verdict.without_ms.unwrap_or(0), verdict.with_ms.unwrap_or(0));
    match verdict.kind {
        Kind::NoData if *noun == "boot" => {
            "No boot has been recorded yet: run `bootprefetch install`, and reboot twice.".into()
        }
        Kind::NoData => format!("No {noun} has been recorded yet: {again} twice."),
        Kind::TooEarly if verdict.baseline_boots > 0 => {
            format!("Too early to say: {again}, to time a {noun} with prefetch.")
        }
        Kind::TooEarly if history.controls_wanted > 0 => {
            format!("Too early to say: {again}, to time a {noun} without prefetch.")
        }
        Kind::TooEarly => {
            format!("Too early to say: no similar {noun} went without prefetch. Run {compare}.")
        }
        Kind::Faster => {
            let (gain, share) = (duration(verdict.gain_ms), percent(verdict.gain_ms, without_ms));
            format!("{who} {noun}s {gain} faster with prefetch ({share} less time).")
        }
        Kind::NotNeeded => format!("{who} does not need prefetch: it hardly waits for storage."),
        Kind::NoGain => format!("{who} shows no gain from prefetch beyond the noise."),
        Kind::Slower => {
            format!("{who} {noun}s {} slower with prefetch.", duration(with_ms - without_ms))
        }
    }
}

fn evidence(verdict: &Verdict, Terms { noun, compare, .. }: &Terms) -> Vec<String> {
    let (Some(without_ms), Some(with_ms), Some(noise_ms)) =
        (verdict.without_ms, verdict.with_ms, verdict.noise_ms)
    else {
        return Vec::new();
    };
    let [without, with, noise] = [without_ms, with_ms, noise_ms].map(duration);
    let [baselines, replays] =
        [verdict.baseline_boots, verdict.replay_boots].map(|n| count(n, noun));
    let mut lines = vec![format!(
        "Measured: {with} with it ({replays}), {without} without ({baselines}); noise {noise}."
    )];
    if verdict.kind == Kind::Faster && verdict.gain_ms < without_ms - with_ms {
        lines.push("The gain is an estimate: only time once spent on storage is claimed.".into());
    }
    if verdict.weak {
        let why = match (verdict.baseline_boots, verdict.replay_boots) {
            (1, _) => "a single baseline".to_owned(),
            (_, 1) => format!("a single {noun} with prefetch"),
            _ => "the system has changed since".to_owned(),
        };
        lines.push(format!("This is weak evidence ({why}); {compare} gets more."));
    }
    lines
}
