//! Makes one plan of several machines' plans.

use super::merge::merge;
use super::pages::PageSet;
use super::path::FilePath;
use super::trace::{PhaseTraces, Trace, Traces};
use super::{MAX_PHASES, MetadataBlocks, Plan, PlannedFile};
use crate::units::PageRange;
use std::collections::{BTreeSet, HashMap};

/// Keeps what at least `quorum` of the `plans` have. Each page goes to the earliest phase that any
/// of them gives it. None if they have too many phases between them.
pub fn merge_fleet(plans: &[Plan], quorum: usize) -> Option<Plan> {
    let mut copies: HashMap<&FilePath, Vec<&PlannedFile>> = HashMap::new();
    for file in plans.iter().flat_map(|plan| &plan.files) {
        copies.entry(&file.path).or_default().push(file);
    }
    let mut fleet = merge(&as_traces(plans)?);
    fleet.files.retain(|file| copies[&file.path].len() >= quorum);
    for file in &mut fleet.files {
        let copies = &copies[&file.path];
        let loaded = copies.iter().map(|copy| copy.pages().minus(&copy.withheld));
        file.withheld = PageSet::default();
        file.keep_only(&in_at_least(quorum, loaded));
        let proven: PageSet = copies.iter().flat_map(|copy| copy.proven.ranges()).collect();
        file.proven = proven.intersection(&file.pages());
        file.placement.clone_from(&copies[0].placement);
    }
    // Clones of one image have its file systems in common.
    let all_blocks = plans.iter().flat_map(|plan| &plan.metadata);
    for file_system in all_blocks.map(|blocks| blocks.file_system).collect::<BTreeSet<_>>() {
        let copies = plans.iter().filter_map(|plan| plan.metadata_of(file_system).cloned());
        fleet.metadata.push(MetadataBlocks { file_system, pages: in_at_least(quorum, copies) });
    }
    fleet.metadata.retain(|blocks| !blocks.pages.is_empty());
    Some(fleet)
}

/// Each plan as one boot.
fn as_traces(plans: &[Plan]) -> Option<Traces> {
    let mut phases: Vec<PhaseTraces> = Vec::new();
    for (boot, plan) in (0..).zip(plans) {
        // A phase that only some machines have follows the one before it there.
        let mut next = 0;
        for PhaseTraces { name, traces } in Traces::from_plan(plan).phases {
            let index = phases.iter().position(|phase| phase.name == name).unwrap_or_else(|| {
                phases.insert(next, PhaseTraces { name, traces: Vec::new() });
                next
            });
            phases[index].traces.extend(traces.into_iter().map(|trace| Trace { boot, ..trace }));
            next = index + 1;
        }
    }
    (phases.len() <= MAX_PHASES).then(|| Traces { phases, ..Traces::default() })
}

fn in_at_least(quorum: usize, sets: impl Iterator<Item = PageSet>) -> PageSet {
    let mut edges = Vec::new();
    for set in sets {
        edges.extend(set.ranges().flat_map(|range| [(range.start, true), (range.end, false)]));
    }
    edges.sort_unstable();
    let (mut common, mut depth) = (PageSet::default(), 0);
    for pair in edges.windows(2) {
        let ((start, is_start), (end, _)) = (pair[0], pair[1]);
        depth = if is_start { depth + 1 } else { depth - 1 };
        if depth >= quorum {
            common.push(PageRange::new(start, end));
        }
    }
    common
}
