//! The report for a terminal: one screen.

use super::schema::{BootReport, ByteTotals, DiskReport, MountReport, Report};
use super::words::{count, duration, size};
use model::history::verdict::VerdictKind;
use model::plan::path::printable;
use model::units::{Bytes, Millis, to_usize};
use std::io::{self, Write};

const MAX_FILES_NAMED: usize = 3;
const MAX_MOUNTS_NAMED: usize = 5;
const MAX_APPS_NAMED: usize = 5;
const MAX_BOOTS_SHOWN: usize = 5;
const MAX_BAR_WIDTH: u64 = 40;

// The page uses these titles too.
pub(super) const HELD: &str = "Held for";
pub(super) const HIT: &str = "Loaded and used";
pub(super) const WASTED: &str = "Not used";
pub(super) const MISSED: &str = "Not loaded";
pub(super) const TREND: &str = "The latest times, without idle waits";

// These are parameters of the terminal's "select graphic rendition" sequence.
const BOLD: &str = "1";
const GREEN: &str = "1;32";
const RED: &str = "1;31";

struct ReportPrinter<'a> {
    output: &'a mut dyn Write,
    colour: bool,
}

pub fn write(output: &mut dyn Write, report: &Report, colour: bool) -> io::Result<()> {
    let mut printer = ReportPrinter { output, colour };
    let style = match report.verdict.kind {
        VerdictKind::Faster => GREEN,
        VerdictKind::Slower => RED,
        _ => BOLD,
    };
    printer.styled(style, &report.summary.headline)?;
    for line in &report.summary.details {
        printer.line(line)?;
    }
    let Some(last) = report.boots.last() else { return printer.apps(report) };
    printer.phases(report, last)?;
    printer.files(report)?;
    for disk in &report.disks {
        printer.line(&format!("Disk        {}", describe_disk(disk)))?;
    }
    printer.unserved(report)?;
    for note in &report.notes {
        printer.line(&format!("Note        {note}"))?;
    }
    printer.trend(&report.boots[report.boots.len().saturating_sub(MAX_BOOTS_SHOWN)..])?;
    printer.apps(report)
}

/// Paths are already escaped, but notes and other names also come from a stored file.
fn escape_controls(text: &str) -> String {
    if text.contains(char::is_control) { printable(text.as_bytes()) } else { text.to_owned() }
}

fn phase_row(name: &str, [waited, hit, wasted, missed]: [&str; 4]) -> String {
    format!("{name:24}{waited:>10}{hit:>18}{wasted:>14}{missed:>14}")
}

pub(super) fn describe_phase(name: &str) -> &str {
    match name {
        "root" => "from the root mount",
        "mounts" => "from the other mounts",
        "gui" => "from the login prompt",
        other => other,
    }
}

pub(super) fn describe_role(boot: &BootReport) -> &'static str {
    match boot.role {
        _ if boot.baseline => "no prefetch",
        "replay" => "prefetched",
        _ => "in part",
    }
}

pub(super) fn describe_disk(disk: &DiskReport) -> String {
    let kind = match disk.class {
        "hdd" => "a hard disk",
        "network" => "a network volume",
        _ => "flash",
    };
    let named = disk.mount_points.iter().take(MAX_MOUNTS_NAMED);
    let mut mount_points: Vec<_> = named.map(|point| point.0.to_string()).collect();
    if disk.mount_points.len() > MAX_MOUNTS_NAMED {
        mount_points.push(format!("and {} more", disk.mount_points.len() - MAX_MOUNTS_NAMED));
    }
    let basis = match disk.basis {
        "measured" => {
            let requests = 1_000_000 / disk.request_us.max(1);
            format!(
                "measured at {}/s or {requests} requests a second",
                size(Bytes(disk.bytes_per_s))
            )
        }
        "assumed" => "as the kernel says; not measured yet".into(),
        _ => "as the setting `device` says".into(),
    };
    format!("{} ({}): {kind}, {basis}", disk.name, mount_points.join(" "))
}

pub(super) fn describe_mount(MountReport { path, file_system, reason }: &MountReport) -> String {
    format!("{} ({file_system}) is not prefetched: {reason}", path.0)
}

impl ReportPrinter<'_> {
    fn line(&mut self, text: &str) -> io::Result<()> {
        writeln!(self.output, "{}", escape_controls(text))
    }

    fn styled(&mut self, style: &str, text: &str) -> io::Result<()> {
        if !self.colour {
            return self.line(text);
        }
        writeln!(self.output, "\x1b[{style}m{}\x1b[0m", escape_controls(text))
    }

    fn heading(&mut self, text: &str) -> io::Result<()> {
        self.line("")?;
        self.styled(BOLD, text)
    }

    fn phases(&mut self, report: &Report, last: &BootReport) -> io::Result<()> {
        let titles = [HELD, HIT, WASTED, MISSED];
        self.heading(&phase_row(&format!("The last one, #{}", last.number), titles))?;
        let mut total_waited_ms = Millis::ZERO;
        for phase in &report.phases {
            self.phase(describe_phase(&phase.name), phase.waited_ms, &phase.bytes)?;
            total_waited_ms += phase.waited_ms;
        }
        if report.phases.len() > 1 {
            self.phase("total", total_waited_ms, &report.bytes)?;
        }
        if report.bytes.late_bytes > Bytes::ZERO {
            let late = size(report.bytes.late_bytes);
            self.line(&format!("About {late} of what was loaded came after it was first needed."))?;
        }
        self.line("")
    }

    fn phase(&mut self, name: &str, waited_ms: Millis, bytes: &ByteTotals) -> io::Result<()> {
        let [hit, wasted, missed] =
            [bytes.hit_bytes, bytes.wasted_bytes, bytes.missed_bytes].map(size);
        self.line(&phase_row(name, [&duration(waited_ms), &hit, &wasted, &missed]))
    }

    fn files(&mut self, report: &Report) -> io::Result<()> {
        for (title, files) in [(WASTED, &report.most_wasted), (MISSED, &report.most_missed)] {
            for (file, title) in files.iter().take(MAX_FILES_NAMED).zip([title, "", ""]) {
                self.line(&format!("{title:12}{:>9}  {}", size(file.bytes), file.path.0))?;
            }
        }
        for (file, title) in report.skipped.iter().take(MAX_FILES_NAMED).zip(["Skipped", "", ""]) {
            self.line(&format!("{title:12}{}: {}", file.path.0, file.reason))?;
        }
        self.remainder(report.skipped_files, MAX_FILES_NAMED)
    }

    fn unserved(&mut self, report: &Report) -> io::Result<()> {
        let mounts = &report.unserved_mounts;
        for mount in mounts.iter().take(MAX_MOUNTS_NAMED) {
            self.line(&format!("Mount       {}", describe_mount(mount)))?;
        }
        self.remainder(mounts.len(), MAX_MOUNTS_NAMED)
    }

    fn remainder(&mut self, total: usize, named: usize) -> io::Result<()> {
        if total <= named {
            return Ok(());
        }
        self.line(&format!("{:12}and {}; --json has all", "", count(total - named, "other")))
    }

    fn apps(&mut self, report: &Report) -> io::Result<()> {
        if report.apps.apps.is_empty() {
            return Ok(());
        }
        let lines = report.apps.lines(MAX_APPS_NAMED);
        self.heading(&lines[0])?;
        for line in &lines[1..] {
            self.line(line)?;
        }
        Ok(())
    }

    fn trend(&mut self, boots: &[BootReport]) -> io::Result<()> {
        self.heading(TREND)?;
        let longest = boots.iter().map(|boot| boot.compared_ms.0).max().unwrap_or(0).max(1);
        for boot in boots {
            let width = (u64::from(boot.compared_ms.0) * MAX_BAR_WIDTH).div_ceil(longest.into());
            let bar = if boot.baseline { "-" } else { "=" }.repeat(to_usize(width));
            let (role, time) = (describe_role(boot), duration(boot.compared_ms));
            let remark = if boot.compared { "" } else { " not compared" };
            self.line(&format!("#{:<5}{role:12}{time:>8} {bar}{remark}", boot.number))?;
        }
        Ok(())
    }
}
