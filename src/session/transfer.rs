//! Carries a plan to another machine, or into an image.

use super::{Setup, publish};
use crate::host::lookup::Resolver;
use crate::host::root::Root;
use crate::host::status::DeviceNumber;
use crate::host::volume::Volumes;
use crate::plan::Plan;
use crate::plan::path::FilePath;
use crate::plan::trace::Traces;
use crate::record::metadata;
use crate::store::{self, Writer};
use crate::units::Bytes;
use anyhow::{Result, ensure};
use std::collections::HashMap;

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
pub(crate) fn import(setup: &Setup, mut plan: Plan) -> Result<Plan> {
    let (volumes, mut resolver) = (Volumes::scan(&setup.host)?, Resolver::new(&setup.host));
    let mut may_fit = false;
    // By file system, how many more of the files are at their planned inodes than are not.
    let mut votes: HashMap<Option<DeviceNumber>, i64> = HashMap::new();
    for file in plan.files.iter().filter(|file| !file.spans.is_empty()) {
        let Some(volume) = volumes.holding(&file.path) else {
            // We cannot look into every file system, such as a tmpfs that an image is built in.
            may_fit = true;
            continue;
        };
        let Ok(found) = resolver.find(volume, &file.path, file.kind) else { continue };
        may_fit = true;
        let planned = file.placement.as_ref().map(|placement| placement.stamp.inode);
        *votes.entry(volume.device_number()).or_default() +=
            if planned == Some(found.status.stamp.inode) { 1 } else { -1 };
    }
    ensure!(
        may_fit,
        "the plan is empty or for another system: none of its files are at {}",
        setup.host.root.outside("").display()
    );
    // Reproducible builds give different file systems the same UUID, so that alone shows no clone.
    let mut clones = volumes.with_metadata();
    clones.retain(|(volume, _)| votes.get(&volume.device_number()).is_some_and(|&lead| lead > 0));
    let clones: Vec<_> = clones.iter().flat_map(|(clone, _)| resolver.file_system(clone)).collect();
    plan.metadata.retain(|blocks| {
        clones.contains(&blocks.file_system) && blocks.pages.count() <= metadata::MAX_USED
    });
    drop(resolver);
    let writer = Writer::lock(&setup.host.root)?;
    store::refuse_newer::<Plan>(&setup.host.root, &setup.workload.plan())?;
    let traces = Traces::from_plan(&plan);
    writer.save(&setup.workload.traces(), &traces)?;
    publish::from_traces(setup, &writer, &traces)
}
