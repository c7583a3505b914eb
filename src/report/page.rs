//! The report as one web page, which draws itself from the data that it carries.

use super::map::{self, FileSystemMap};
use super::{Report, escaped_json, text};
use model::history::{History, Tick};
use model::plan::Plan;
use model::units::Bytes;
use serde::Serialize;
use std::io;

/// What the page's scripts know as `data`.
#[derive(Serialize)]
struct PageData<'a> {
    report: &'a Report,
    host: &'a str,
    version: &'static str,
    words: PageWords<'a>,
    timeline: &'a [Tick],
    planned_phases: Vec<&'a str>,
    map: Vec<FileSystemMap>,
    /// The path, and the bytes hit, late, wasted and missed.
    files: Vec<(String, Bytes, Bytes, Bytes, Bytes)>,
}

/// The words of the text report, so that the page says the same.
#[derive(Serialize)]
struct PageWords<'a> {
    titles: [&'static str; 5],
    /// One for each of the report's phases, boots, disks and unserved mounts.
    phases: Vec<&'a str>,
    roles: Vec<&'static str>,
    disks: Vec<String>,
    mounts: Vec<String>,
}

pub fn render(report: &Report, history: &History, plan: &Plan, host: &str) -> io::Result<String> {
    let mount_points: Vec<_> =
        report.disks.iter().flat_map(|disk| &disk.mount_points).map(|point| &point.0).collect();
    let files = history.detail.files.iter();
    let data = PageData {
        report,
        host,
        version: env!("CARGO_PKG_VERSION"),
        words: PageWords {
            titles: [text::HELD, text::HIT, text::WASTED, text::MISSED, text::TREND],
            phases: report.phases.iter().map(|phase| text::describe_phase(&phase.name)).collect(),
            roles: report.boots.iter().map(text::describe_role).collect(),
            disks: report.disks.iter().map(text::describe_disk).collect(),
            mounts: report.unserved_mounts.iter().map(text::describe_mount).collect(),
        },
        timeline: &history.detail.timeline,
        planned_phases: plan.phases.iter().map(|name| text::describe_phase(name)).collect(),
        map: map::maps(plan, &mount_points),
        files: files
            .map(|(path, tally)| {
                (path.to_string(), tally.hit, tally.late, tally.wasted, tally.missed)
            })
            .collect(),
    };
    let parts = [
        include_str!("page/body.html"),
        "<style>",
        include_str!("page/style.css"),
        "</style><script type=application/json id=data>",
        &escaped_json(&data)?,
        "</script><script>",
        include_str!("page/draw.js"),
        include_str!("page/charts.js"),
        include_str!("page/tables.js"),
        "</script></html>\n",
    ];
    Ok(parts.concat())
}
