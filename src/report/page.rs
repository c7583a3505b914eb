//! The report as one web page, which draws itself from the data that it carries.

use super::map::{self, FileSystemMap};
use super::{Report, escaped_json};
use model::history::{History, Tick};
use model::plan::Plan;
use model::units::Bytes;
use serde::Serialize;
use std::io;

/// What the page's scripts know as `data`.
#[derive(Serialize)]
struct PageData<'a> {
    report: &'a Report,
    timeline: &'a [Tick],
    planned_phases: &'a [String],
    map: Vec<FileSystemMap>,
    /// The path, and the bytes hit, late, wasted and missed.
    files: Vec<(String, Bytes, Bytes, Bytes, Bytes)>,
}

pub fn render(report: &Report, history: &History, plan: &Plan) -> io::Result<String> {
    let mount_points: Vec<_> =
        report.disks.iter().flat_map(|disk| &disk.mount_points).map(|point| &point.0).collect();
    let files = history.detail.files.iter();
    let data = PageData {
        report,
        timeline: &history.detail.timeline,
        planned_phases: &plan.phases,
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
