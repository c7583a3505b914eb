//! What one boot showed: the console, and the sections that `guest/guest-script` prints.

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use std::collections::HashMap;
use std::fmt;

/// Parts of the lines that a boot logs when all is well. The journal does not have our log levels.
const ROUTINE_MESSAGES: [&str; 4] = [
    "; the verdict is ",
    "there is no plan yet at",
    "watching for launches",
    "events, and lost 0;",
];

/// As docs/security.md states it, for the default `wait_limit_seconds`.
const DEADLINE_S: f64 = 34.0;

/// What `guest/guest-script` prints on the console when its work is done.
pub const SHUTDOWN_MARK: &str = "guest-script: shutting down";

pub struct Boot {
    /// What the script printed, on either stream.
    pub output: String,
    /// The console, up to the start of the shutdown.
    pub console: String,
    pub shutdown_console: String,
    /// The journal's lines that mention bootprefetch.
    pub log: String,
    /// What the kernel said of processes that a signal such as SIGSYS or SIGSEGV ended.
    pub crashes: String,
    pub failed_units: Vec<String>,
    /// Those of ours that the boot waited for.
    pub commands: Vec<CommandOutput>,
    /// From the kernel's start until systemd had no job left.
    pub seconds: f64,
    /// The root disk's own counters, when the recording had ended.
    pub reads: Reads,
    report: String,
}

#[derive(Debug)]
pub struct CommandOutput {
    pub unit: String,
    pub seconds: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Reads {
    pub requests: u64,
    pub bytes: u64,
}

/// The totals of `bootprefetch report --json`.
#[derive(Debug, Deserialize)]
pub struct ReportTotals {
    pub prefetched_bytes: u64,
    pub hit_bytes: u64,
    pub late_bytes: u64,
    pub wasted_bytes: u64,
    pub missed_bytes: u64,
    pub engine: Option<String>,
    needs: Option<serde_json::Value>,
}

impl ReportTotals {
    /// Whether the boot ran with fault-around off.
    pub fn is_exact(&self) -> bool {
        self.needs.as_ref().is_some_and(|needs| needs["exact"] == true)
    }

    /// The share of the used bytes that was prefetched; 0 if nothing was used.
    pub fn hit_share(&self) -> f64 {
        self.hit_bytes as f64 / (self.hit_bytes + self.missed_bytes).max(1) as f64
    }

    /// At least 90% of what the boot used had been prefetched.
    pub fn check_prefetched(&self) -> Result<()> {
        let share = self.hit_share();
        ensure!(share >= 0.9, "only {share:.3} of the used bytes were prefetched");
        // systemd and its libraries alone are more than this.
        ensure!(self.hit_bytes > 8 << 20, "most of the boot was not recorded");
        Ok(())
    }
}

impl CommandOutput {
    fn parse(properties: &str) -> Result<Self> {
        let text = |key| {
            let mut values = properties.lines().filter_map(|line| line.split_once('='));
            values
                .find(|(name, _)| *name == key)
                .with_context(|| format!("no {key}"))
                .map(|at| at.1)
        };
        let number = |key| anyhow::Ok(text(key)?.parse::<u64>()?);
        let (began, ended) =
            (number("ExecMainStartTimestampMonotonic")?, number("ExecMainExitTimestampMonotonic")?);
        let seconds = ended.saturating_sub(began) as f64 / 1e6;
        Ok(Self { unit: text("Id")?.into(), seconds })
    }
}

impl Boot {
    pub(crate) fn parse(console: &str, results: &str) -> Result<Boot> {
        ensure!(is_complete(results), "the guest stopped before its script had run to the end");
        let sections: HashMap<&str, &str> = results
            .split("\n@@ ")
            .map(|section| section.split_once('\n').unwrap_or((section, "")))
            .collect();
        let section = |name: &str| sections.get(name).copied().unwrap_or_default().trim();
        let field = |name: &str, index: usize| {
            let found = section(name).split_whitespace().nth(index);
            found.with_context(|| format!("the guest's section `{name}` is too short"))
        };
        ensure!(section("status") == "0", "the script exited with {}", section("status"));
        let (console, shutdown) = console.split_once(SHUTDOWN_MARK).unwrap_or((console, ""));
        Ok(Boot {
            output: section("output").into(),
            console: console.into(),
            shutdown_console: shutdown.into(),
            log: section("log").into(),
            crashes: section("crashes").into(),
            failed_units: section("failed").lines().map(String::from).collect(),
            commands: section("commands")
                .split("\n\n")
                .map(CommandOutput::parse)
                .collect::<Result<_>>()?,
            seconds: field("uptime", 0)?.parse()?,
            reads: Reads {
                requests: field("disk", 0)?.parse()?,
                bytes: field("disk", 2)?.parse::<u64>()? * 512,
            },
            report: section("report").into(),
        })
    }

    /// The guest's `bootprefetch report --json`, taken before the script ran.
    pub fn report(&self) -> Result<ReportTotals> {
        serde_json::from_str(&self.report).with_context(|| format!("no report\n{self}"))
    }

    /// The lines of the journal that bootprefetch itself wrote.
    pub fn messages(&self) -> Vec<&str> {
        let is_ours = |line: &&str| {
            let text = line.split_once("] ").map_or("", |(_time, text)| text);
            let text = text.strip_prefix("unknown: ").unwrap_or(text);
            text.starts_with("bootprefetch")
        };
        self.log.lines().filter(is_ours).collect()
    }

    /// Our messages that are not routine.
    pub fn warnings(&self) -> Vec<String> {
        let mut lines: Vec<String> = self.messages().into_iter().map(String::from).collect();
        lines.retain(|line| !ROUTINE_MESSAGES.iter().any(|part| line.contains(part)));
        lines
    }

    /// No unit failed, no process crashed, and no command of ours overran its deadline.
    pub fn check_came_up(&self) -> Result<()> {
        let Self { failed_units, crashes, .. } = self;
        ensure!(failed_units.is_empty(), "a unit failed: {failed_units:?}");
        ensure!(
            crashes.is_empty(),
            "a process crashed, or made a call that its unit forbids: {crashes}"
        );
        for command in &self.commands {
            ensure!(command.seconds < DEADLINE_S, "{command:?} held the boot");
        }
        Ok(())
    }

    pub fn check_unmounted(&self) -> Result<()> {
        ensure!(self.unmounted_cleanly(), "the shutdown did not unmount cleanly");
        Ok(())
    }

    /// Whether one of our messages contains `words`.
    pub fn logged(&self, words: &str) -> bool {
        self.messages().iter().any(|line| line.contains(words))
    }

    /// Whether systemd unmounted every file system, or made it read-only, without complaint.
    pub fn unmounted_cleanly(&self) -> bool {
        let complaints = ["Failed unmounting", "Failed to unmount", "Failed to remount"];
        let is_complaint = |line: &&str| complaints.iter().any(|words| line.contains(words));
        // systemd runs from /usr, so it can only make that read-only.
        let is_about_usr = |line: &str| line.contains("Failed to unmount /usr:");
        self.shutdown_console.contains("Unmounting file systems.")
            && self.shutdown_console.lines().filter(is_complaint).all(is_about_usr)
    }
}

/// All that helps to explain a failed assertion.
impl fmt::Display for Boot {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "--- console\n{}", tail(&self.console))?;
        writeln!(f, "--- shutdown\n{}", tail(&self.shutdown_console))?;
        writeln!(f, "--- log\n{}\n--- failed units\n{:?}", self.log, self.failed_units)?;
        writeln!(f, "--- report\n{}\n--- output\n{}", tail(&self.report), tail(&self.output))
    }
}

pub fn is_complete(results: &str) -> bool {
    results.contains("\n@@ end\n")
}

pub fn tail(text: &str) -> String {
    let lines: Vec<&str> = text.lines().collect();
    lines[lines.len().saturating_sub(40)..].join("\n")
}
