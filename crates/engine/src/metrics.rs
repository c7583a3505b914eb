//! The latest run's figures for monitoring: as fields of a journal entry, and in Prometheus's text
//! format. Neither names a file, so anyone may read them.

use crate::workload::Workload;
use model::history::verdict::{Verdict, VerdictKind};
use model::history::{History, Role};
use model::units::{Bytes, Millis};
use rustix::fs::Mode;

/// node_exporter runs as a user of its own.
pub const FILE_MODE: Mode = Mode::from_raw_mode(0o644);
/// It picks our entries out of the journal, whatever their wording.
const MESSAGE_ID: &str = "5b1f0c7e9a3d4e62b8c4d7a1f06e2c93";

/// A name, its meaning and its value.
type Figure = (&'static str, &'static str, String);

fn figures(history: &History, verdict: &Verdict) -> Vec<Figure> {
    let Some(last) = history.boots.last() else { return Vec::new() };
    let seconds = |Millis(ms)| format!("{}.{:03}", ms / 1000, ms % 1000);
    let bytes = |Bytes(count)| count.to_string();
    let (tally, held) = (last.tally(), last.phases.iter().map(|phase| phase.waited_ms).sum());
    vec![
        (
            "run_number",
            "The position of the latest run among all recorded ones.",
            last.number.to_string(),
        ),
        ("timestamp_seconds", "When its recording ended.", last.unix_time.to_string()),
        (
            "prefetched",
            "1 if it replayed its plan.",
            u8::from(last.role == Role::Replay).to_string(),
        ),
        ("duration_seconds", "How long it took, without idle waits.", seconds(last.active_ms())),
        ("storage_wait_seconds", "How long it waited for storage.", seconds(last.storage_ms())),
        ("held_seconds", "How long it was held for replay.", seconds(held)),
        ("gain_seconds", "The gain, or 0 if none is claimed.", seconds(verdict.gain_ms)),
        (
            "gain_estimated",
            "1 if the gain is an estimate from the image's bake.",
            u8::from(verdict.estimated).to_string(),
        ),
        ("hit_bytes", "Loaded and used.", bytes(tally.hit)),
        ("late_bytes", "Loaded after it was first needed.", bytes(tally.late)),
        ("wasted_bytes", "Loaded and not used.", bytes(tally.wasted)),
        ("missed_bytes", "Used and not loaded.", bytes(tally.missed)),
        ("notes", "How many notes its report has.", history.detail.notes.len().to_string()),
    ]
}

/// The text for node_exporter's textfile collector.
pub fn prometheus(history: &History, workload: &Workload) -> String {
    let name = workload.name().replace('\\', "\\\\").replace('"', "\\\"");
    let (label, verdict) = (format!("workload=\"{name}\""), Verdict::of(history));
    let heading = |name: &str, help: &str| {
        format!("# HELP bootprefetch_{name} {help}\n# TYPE bootprefetch_{name} gauge\n")
    };
    let mut text = heading("verdict", "1 for the verdict that holds.");
    for (kind, name) in VerdictKind::NAMED {
        let holds = u8::from(kind == verdict.kind);
        text += &format!("bootprefetch_verdict{{{label},kind=\"{name}\"}} {holds}\n");
    }
    for (name, help, value) in figures(history, &verdict) {
        text += &format!("{}bootprefetch_{name}{{{label}}} {value}\n", heading(name, help));
    }
    text
}

/// The latest boot's entry, in the journal's native protocol.
pub(crate) fn journal_entry(history: &History) -> Option<String> {
    let (last, verdict) = (history.boots.last()?, Verdict::of(history));
    let (_, kind) = VerdictKind::NAMED.into_iter().find(|(kind, _)| *kind == verdict.kind)?;
    let tally = last.tally();
    let [hit, wasted, missed] = [tally.hit, tally.wasted, tally.missed].map(Bytes::as_mib);
    let (number, took, gain) = (last.number, last.active_ms().0, verdict.gain_ms.0);
    let mut entry = format!(
        "MESSAGE=boot #{number} took {took} ms; the verdict is {kind}, with a gain of {gain} ms; \
         {hit} MiB loaded and used, {wasted} not used, {missed} not loaded\n\
         MESSAGE_ID={MESSAGE_ID}\nPRIORITY=6\nSYSLOG_IDENTIFIER=bootprefetch\nBOOTPREFETCH_VERDICT={kind}\n"
    );
    for (name, _, value) in figures(history, &verdict) {
        entry += &format!("BOOTPREFETCH_{}={value}\n", name.to_ascii_uppercase());
    }
    Some(entry)
}
