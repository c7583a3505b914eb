//! The report for a terminal: one screen.

use super::schema::{Boot, Disk, Report};
use super::words::{count, duration, size};
use crate::plan::path::printable;
use crate::report::verdict::Kind;
use std::io::{self, Write};

const FILES_NAMED: usize = 3;
const APPS_NAMED: usize = 5;
const BOOTS_SHOWN: usize = 5;
const BAR_WIDTH: u64 = 40;
const BOLD: &str = "1";
const GREEN: &str = "1;32";
const RED: &str = "1;31";

struct Screen<'a> {
    output: &'a mut dyn Write,
    colour: bool,
}

pub fn write(output: &mut dyn Write, report: &Report, colour: bool) -> io::Result<()> {
    let mut screen = Screen { output, colour };
    let style = match report.verdict.kind {
        Kind::Faster => GREEN,
        Kind::Slower => RED,
        _ => BOLD,
    };
    screen.styled(style, &report.summary.headline)?;
    report.summary.details.iter().try_for_each(|line| screen.line(line))?;
    let Some(last) = report.boots.last() else { return screen.apps(report) };
    screen.phases(report, last)?;
    screen.files(report)?;
    screen.line(&format!("Engine  {}, probe {}", report.engine, report.probe.unwrap_or("none")))?;
    report.disks.iter().try_for_each(|disk| screen.disk(disk))?;
    report.notes.iter().try_for_each(|note| screen.line(&format!("Note    {note}")))?;
    screen.trend(&report.boots[report.boots.len().saturating_sub(BOOTS_SHOWN)..])?;
    screen.apps(report)
}

/// Paths are already safe, but notes and other names come from a file too.
fn inert(text: &str) -> String {
    if text.contains(char::is_control) { printable(text.as_bytes()) } else { text.to_owned() }
}

impl Screen<'_> {
    fn line(&mut self, text: &str) -> io::Result<()> {
        writeln!(self.output, "{}", inert(text))
    }

    fn styled(&mut self, style: &str, text: &str) -> io::Result<()> {
        if !self.colour {
            return self.line(text);
        }
        writeln!(self.output, "\x1b[{style}m{}\x1b[0m", inert(text))
    }

    fn heading(&mut self, text: &str) -> io::Result<()> {
        self.line("")?;
        self.styled(BOLD, text)
    }

    fn phases(&mut self, report: &Report, last: &Boot) -> io::Result<()> {
        let row = |name: &str, cells: [String; 5]| {
            cells.iter().fold(format!("{name:16}"), |row, cell| format!("{row}{cell:>12}"))
        };
        let titles = ["Waited", "Hit", "Late (est.)", "Wasted", "Missed"].map(String::from);
        self.heading(&row(&format!("Phases of #{}", last.number), titles))?;
        let waited_ms = report.phases.iter().fold(0, |sum, at| at.waited_ms.saturating_add(sum));
        let phases = report.phases.iter().map(|at| (&*at.name, at.waited_ms, &at.bytes));
        let total = (report.phases.len() > 1).then_some(("total", waited_ms, &report.bytes));
        for (name, waited_ms, bytes) in phases.chain(total) {
            let [hit, late, wasted, missed] =
                [bytes.hit_bytes, bytes.late_bytes, bytes.wasted_bytes, bytes.missed_bytes]
                    .map(size);
            self.line(&row(name, [duration(waited_ms), hit, late, wasted, missed]))?;
        }
        self.line("")
    }

    fn files(&mut self, report: &Report) -> io::Result<()> {
        for (title, files) in [("Wasted", &report.most_wasted), ("Missed", &report.most_missed)] {
            for (file, title) in files.iter().take(FILES_NAMED).zip([title, "", ""]) {
                self.line(&format!("{title:8}{:>9}  {}", size(file.bytes), file.path.0))?;
            }
        }
        for (file, title) in report.skipped.iter().take(FILES_NAMED).zip(["Skipped", "", ""]) {
            self.line(&format!("{title:8}{}: {}", file.path.0, file.reason))?;
        }
        match report.skipped_files.saturating_sub(FILES_NAMED) {
            0 => Ok(()),
            more => self.line(&format!("{:8}and {}; --json has all", "", count(more, "other"))),
        }
    }

    fn disk(&mut self, disk: &Disk) -> io::Result<()> {
        let Disk { name, class, wait, .. } = disk;
        let points: Vec<_> = disk.mount_points.iter().map(|point| point.0.to_string()).collect();
        let basis = match disk.basis {
            "measured" => {
                let (rate, latency) = (size(disk.bytes_per_s), disk.latency_us as f64 / 1e3);
                format!("measured at {rate}/s and {latency:.1} ms")
            }
            "assumed" => "assumed (`device` overrides it)".into(),
            _ => "by a setting".into(),
        };
        let (points, rotational) = (points.join(" "), u8::from(disk.rotational));
        self.line(&format!(
            "Disk    {name} ({points}): {class}, {basis}; rotational={rotational}, wait {wait}"
        ))
    }

    fn apps(&mut self, report: &Report) -> io::Result<()> {
        if report.apps.apps.is_empty() {
            return Ok(());
        }
        let lines = report.apps.lines(APPS_NAMED);
        self.heading(&lines[0])?;
        lines[1..].iter().try_for_each(|line| self.line(line))
    }

    fn trend(&mut self, boots: &[Boot]) -> io::Result<()> {
        self.heading("Trend, without idle waits")?;
        let longest = boots.iter().map(|boot| boot.active_ms).max().unwrap_or(0).max(1);
        boots.iter().try_for_each(|boot| {
            let width = (u64::from(boot.active_ms) * BAR_WIDTH).div_ceil(longest.into());
            let bar = if boot.baseline { "-" } else { "=" }.repeat(width as usize);
            let (role, time) = (boot.role.replace('_', " "), duration(boot.active_ms));
            let remark = if boot.compared { "" } else { " not compared" };
            self.line(&format!("#{:<5}{role:11}{time:>8} {bar}{remark}", boot.number))
        })
    }
}
