//! Carries a plan to another machine, or into an image.

use super::{Setup, publish};
use crate::host::root::Root;
use crate::plan::Plan;
use crate::plan::path::FilePath;
use crate::plan::trace::Traces;
use crate::store::{self, Writer};
use crate::units::Bytes;
use anyhow::Result;

const USUAL_HOMES: [&str; 3] = ["/home", "/root", "/var/home"];
const HUMAN_USER_IDS: std::ops::Range<u32> = 1000..60000;

/// Drops every file in a user's home directory, and returns how many there were.
pub(crate) fn strip_homes(plan: &mut Plan, root: &Root) -> Result<usize> {
    let accounts = root.read("/etc/passwd", Bytes::mib(16))?.unwrap_or_default();
    let listed = accounts.split(|&byte| byte == b'\n').filter_map(|line| {
        let fields: Vec<_> = line.split(|&byte| byte == b':').collect();
        let id = str::from_utf8(fields.get(2)?).ok()?.parse().ok()?;
        if !HUMAN_USER_IDS.contains(&id) {
            return None;
        }
        let home = fields.get(5)?;
        FilePath::new(home.strip_suffix(b"/").unwrap_or(home))
    });
    let usual = USUAL_HOMES.iter().filter_map(|home| FilePath::new(home.as_bytes()));
    let homes: Vec<_> = listed.chain(usual).collect();
    let before = plan.files.len();
    plan.files.retain(|file| !homes.iter().any(|home| file.path.starts_with(home)));
    Ok(before - plan.files.len())
}

/// Replaces the traces by `plan`, and finds where its files lie on this system.
pub(crate) fn import(setup: &Setup, plan: &Plan) -> Result<Plan> {
    let writer = Writer::lock(&setup.host.root)?;
    store::refuse_newer::<Plan>(&setup.host.root, &setup.workload.plan())?;
    let traces = Traces::from_plan(plan);
    writer.save(&setup.workload.traces(), &traces)?;
    publish::from_traces(setup, &writer, &traces)
}
