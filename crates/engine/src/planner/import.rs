//! Takes in a plan that was made on another machine.

use crate::record::metadata;
use crate::setup::Setup;
use anyhow::{Result, ensure};
use linux::files::lookup::Resolver;
use linux::files::status::DeviceNumber;
use linux::mounts::volume::Volumes;
use model::plan::Plan;
use model::plan::trace::Traces;
use model::units::{Bytes, to_usize};
use std::collections::HashMap;

/// An imported plan becomes one recording, so it may hold as much as one can.
const MAX_FILES: usize = 450_000;
const MAX_NAMES: Bytes = Bytes::mib(44);
const MAX_RANGES: usize = 2_500_000;

/// Refuses a plan whose traces would take too much memory, before any is spent on them.
fn check_size(plan: &Plan) -> Result<()> {
    let (mut files, mut names, mut ranges) = (0, Bytes::ZERO, 0);
    for file in &plan.files {
        // Each phase that uses a file has its own entry for it.
        let phases = file.moments().fold(0u32, |set, time| set | 1 << time.phase).count_ones();
        files += to_usize(phases.into());
        names += Bytes(file.path.as_bytes().len() as u64) * phases.into();
        ranges += file.spans.len() + file.proven.ranges().count();
    }
    ensure!(files <= MAX_FILES, "the plan has {files} files, past the limit of {MAX_FILES}");
    ensure!(ranges <= MAX_RANGES, "the plan has {ranges} ranges, past the limit of {MAX_RANGES}");
    ensure!(
        names <= MAX_NAMES,
        "the plan's names are past the limit of {} MiB",
        MAX_NAMES.as_mib()
    );
    Ok(())
}

/// Replaces the traces by `plan`, and finds where its files lie on this system. If that fails,
/// nothing has changed.
pub fn import(setup: &Setup, mut plan: Plan) -> Result<Plan> {
    check_size(&plan)?;
    let (volumes, mut resolver) = (Volumes::scan(&setup.host)?, Resolver::new(&setup.host));
    let mut may_fit = false;
    // For each file system, the number of files that are at their planned inodes, less the number
    // that are not.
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
    // The plan's metadata blocks are valid only on a clone of its file system. An equal UUID does
    // not prove that, because reproducible builds reuse one, so most inodes must match too.
    let mut clones = volumes.with_metadata();
    clones.retain(|(volume, _)| votes.get(&volume.device_number()).is_some_and(|&lead| lead > 0));
    let clones: Vec<_> = clones.iter().flat_map(|(clone, _)| resolver.file_system(clone)).collect();
    plan.metadata.retain(|blocks| {
        clones.contains(&blocks.file_system) && blocks.pages.count() <= metadata::MAX_USED
    });
    drop(resolver);
    let traces = Traces::from_plan(&plan);
    drop(plan);
    super::replace_traces(setup, &traces)
}
