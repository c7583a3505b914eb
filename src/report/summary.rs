//! The verdict in words, the same in the terminal and on the page.

use super::words::{count, duration, percent, with_s};
use engine::calibrate::decide::{STAND_DOWN_BOOTS, explain};
use engine::workload::Workload;
use model::history::evidence::median;
use model::history::verdict::{StorageVerdict, Verdict, VerdictKind, have_one_end};
use model::history::{EndRule, Ending, History, Outcome};
use model::plan::ReplayMode;
use model::units::Millis;
use serde::Serialize;

/// Services that go on loading for less than this after a boot are not worth a line.
const MIN_AFTERMATH: Millis = Millis(1000);

#[derive(Serialize)]
pub struct VerdictText {
    pub headline: String,
    pub details: Vec<String>,
    /// How many of the details are about past boots. The rest are about the next.
    #[serde(skip)]
    pub(super) details_on_the_past: usize,
}

/// The words that differ between a boot, a launch and a wrapped command.
struct WorkloadWords {
    noun: &'static str,
    subject: &'static str,
    /// How to tell the reader to run the workload again.
    repeat: &'static str,
    /// The command line that starts a comparison. None where that would fail.
    compare: Option<String>,
}

impl VerdictText {
    pub(crate) fn of(
        history: &History,
        workload: &Workload,
        verdict: &Verdict,
        storage: Option<StorageVerdict>,
        next: ReplayMode,
        can_compare: bool,
    ) -> Self {
        let words = WorkloadWords::of(workload, can_compare);
        let noun = words.noun;
        let mut details = evidence(verdict, &words);
        details.extend(beside_systemd(history));
        if let Some(storage) = storage {
            details.push(storage_sentence(storage, noun));
        }
        let idle_ms = history.boots.last().map_or(Millis::ZERO, |last| last.timing.idle_ms);
        if idle_ms > Millis::ZERO {
            let idle = duration(idle_ms);
            details.push(format!(
                "Left out: {idle} at a prompt, or waiting for a network or a device."
            ));
        }
        let details_on_the_past = details.len();
        if next != ReplayMode::Replay {
            details.push(format!("The next {noun} {}.", explain(next)));
        }
        if verdict.kind == VerdictKind::Faster
            && matches!(next, ReplayMode::NoWait | ReplayMode::StandDown)
        {
            details.push("That counts what services go on loading straight afterwards.".into());
        }
        if next == ReplayMode::StandDown {
            details.push(format!(
                "Replay is tried again when the system changes, or after {}.",
                count(STAND_DOWN_BOOTS, noun)
            ));
        }
        if history.controls_wanted > 0 {
            let left = count(history.controls_wanted.into(), noun);
            details.push(format!("A comparison is under way, with {left} without prefetch to go."));
        }
        let estimate = if verdict.estimated { " That is an estimate." } else { "" };
        Self {
            headline: headline(history, verdict, &words) + estimate,
            details,
            details_on_the_past,
        }
    }
}

impl WorkloadWords {
    fn of(workload: &Workload, can_compare: bool) -> Self {
        let (noun, subject, repeat, flag) = match workload {
            Workload::Boot | Workload::Later => ("boot", "This machine", "reboot", String::new()),
            Workload::App(name) => {
                ("launch", "This application", "launch it cold", format!(" --app {name}"))
            }
            Workload::Command(name) => {
                ("run", "This command", "use `bootprefetch run`", format!(" --name {name}"))
            }
        };
        Self {
            noun,
            subject,
            repeat,
            compare: can_compare.then(|| format!("`bootprefetch compare{flag}`")),
        }
    }
}

fn headline(history: &History, verdict: &Verdict, words: &WorkloadWords) -> String {
    let WorkloadWords { noun, subject, repeat, compare } = words;
    let verb = with_s(noun);
    let (without_ms, with_ms) =
        (verdict.without_ms.unwrap_or_default(), verdict.with_ms.unwrap_or_default());
    match verdict.kind {
        VerdictKind::NoData if *noun == "boot" => {
            "No boot has been recorded yet: run `bootprefetch install`, and reboot twice.".into()
        }
        VerdictKind::NoData => format!("No {noun} has been recorded yet: {repeat} twice."),
        VerdictKind::TooEarly if verdict.baseline_boots > 0 => {
            format!("Too early to say: {repeat}, to time a {noun} with prefetch.")
        }
        VerdictKind::TooEarly if history.controls_wanted > 0 => {
            format!("Too early to say: {repeat}, to time a {noun} without prefetch.")
        }
        VerdictKind::TooEarly => {
            let advice = compare.as_ref().map(|compare| format!(" Run {compare}."));
            let advice = advice.unwrap_or_else(|| " This system cannot store one.".into());
            format!("Too early to say: no similar {noun} went without prefetch.{advice}")
        }
        VerdictKind::Faster => {
            let (gain, share) =
                (duration(verdict.gain_ms), percent(verdict.gain_ms.0, without_ms.0));
            format!("{subject} {verb} {gain} faster with prefetch ({share} less time).")
        }
        VerdictKind::NotNeeded => {
            format!("{subject} does not need prefetch: it hardly waits for storage.")
        }
        VerdictKind::NoGain => format!("{subject} shows no gain from prefetch beyond chance."),
        VerdictKind::Slower => {
            format!("{subject} {verb} {} slower with prefetch.", duration(with_ms - without_ms))
        }
    }
}

/// Sets systemd's times beside ours, so that the reader can check them. It returns nothing unless
/// systemd timed the last boot.
fn beside_systemd(history: &History) -> Vec<String> {
    let Some(last) = history.boots.last().and_then(|last| last.ending) else { return Vec::new() };
    let sides = [history.replays(), history.baselines()].map(|mut boots| {
        boots.retain(|boot| boot.ending.is_some());
        boots
    });
    let both = |figure: fn(Ending) -> Millis| {
        let [with, without] = sides.each_ref().map(|boots| {
            median(boots, |boot| boot.ending.map(figure).unwrap_or_default()).map(duration)
        });
        Some(format!("{} with prefetch, {} without", with?, without?))
    };
    let times = both(|ending| ending.systemd_ms);
    let times = times.unwrap_or_else(|| format!("{} for the last boot", duration(last.systemd_ms)));
    let end = match last.rule {
        _ if !have_one_end(history) => "run until the disk comes to rest",
        EndRule::Startup => "end where it does",
        EndRule::Desktop => "run until the desktop is up",
        EndRule::EndUnit => "run until your end_unit is up",
    };
    let mut lines = vec![
        format!("As systemd-analyze counts it: {times}."),
        format!("Our times begin later, at the root mount, leave idle waits out, and {end}."),
    ];
    let goes_on = |boot: &&Outcome| boot.settled_ms() > boot.active_ms() + MIN_AFTERMATH;
    if sides.iter().all(|boots| boots.iter().any(goes_on))
        && let Some(times) = both(|ending| ending.settled_ms)
    {
        lines.push(format!("With all that was loaded straight afterwards: {times}."));
    }
    lines
}

fn storage_sentence(storage: StorageVerdict, noun: &str) -> String {
    let conclusion =
        if storage.is_cause { "Storage matters here" } else { "Storage is not the cause" };
    let (waited, total) = (duration(storage.waited_ms), duration(storage.of_ms));
    let share = percent(storage.waited_ms.0, storage.of_ms.0);
    format!("{conclusion}: waiting for it takes about {waited} of a {total} {noun} ({share}).")
}

/// The measurements behind the headline; none until there are boots with and without prefetch.
fn evidence(verdict: &Verdict, words: &WorkloadWords) -> Vec<String> {
    let WorkloadWords { noun, compare, .. } = words;
    let (Some(without_ms), Some(with_ms), Some(noise_ms)) =
        (verdict.without_ms, verdict.with_ms, verdict.noise_ms)
    else {
        return Vec::new();
    };
    let [without, with, noise] = [without_ms, with_ms, noise_ms].map(duration);
    let baselines = count(verdict.baseline_boots, noun);
    let replays = count(verdict.replay_boots, noun);
    let advice = |words| compare.as_ref().map(|it| format!("; {it} {words}")).unwrap_or_default();
    if verdict.estimated {
        return vec![
            format!("Measured: {with} with it ({replays}). Estimated: {without} without."),
            format!(
                "That is from the reads counted when the image was baked{}.",
                advice("measures it")
            ),
        ];
    }
    let mut lines = vec![format!(
        "Measured: {with} with it ({replays}), {without} without ({baselines}); up to {noise} may be chance."
    )];
    if verdict.kind == VerdictKind::Faster && verdict.gain_ms < without_ms - with_ms {
        lines.push("The gain is an estimate: only time once spent on storage is claimed.".into());
    }
    if verdict.weak {
        let why = match (verdict.baseline_boots, verdict.replay_boots) {
            (1, _) => format!("a single {noun} without prefetch"),
            (_, 1) => format!("a single {noun} with prefetch"),
            _ => "the system has changed since".to_owned(),
        };
        lines.push(format!("This is weak evidence ({why}){}.", advice("gets more")));
    }
    lines
}
