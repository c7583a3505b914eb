//! The report as one web page, which draws itself from the data that it carries.

use super::map::{self, Strip};
use super::{Report, inert_json};
use crate::history::{History, Tick};
use crate::plan::Plan;
use serde::Serialize;
use std::io;

#[derive(Serialize)]
struct Data<'a> {
    report: &'a Report,
    timeline: &'a [Tick],
    planned_phases: &'a [String],
    map: Vec<Strip>,
    /// The path, and the bytes hit, late, wasted and missed.
    files: Vec<(String, u64, u64, u64, u64)>,
}

pub fn render(report: &Report, history: &History, plan: &Plan) -> io::Result<String> {
    let points = report.disks.iter().flat_map(|disk| &disk.mount_points).map(|point| &point.0);
    let files = history.detail.files.iter();
    let data = Data {
        report,
        timeline: &history.detail.timeline,
        planned_phases: &plan.phases,
        map: map::strips(plan, &points.collect::<Vec<_>>()),
        files: files
            .map(|(path, t)| (path.to_string(), t.hit, t.late, t.wasted, t.missed))
            .collect(),
    };
    let parts = [
        include_str!("page/body.html"),
        "<style>",
        include_str!("page/style.css"),
        "</style><script type=application/json id=data>",
        &inert_json(&data)?,
        "</script><script>",
        include_str!("page/draw.js"),
        include_str!("page/charts.js"),
        include_str!("page/tables.js"),
        "</script></html>\n",
    ];
    Ok(parts.concat())
}
