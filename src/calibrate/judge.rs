//! Learns from the pages that a boot was not given.

use crate::plan::Plan;
use crate::plan::pages::PageSet;
use crate::plan::path::FilePath;
use crate::plan::trace::{Findings, Traces};
use crate::units::Bytes;

/// Takes in a file of this `size`, of which replay had `left_out` some pages and a boot `used` some.
pub fn note(traces: &mut Traces, path: &FilePath, size: Bytes, left_out: &PageSet, used: &PageSet) {
    if left_out.is_empty() && !traces.findings.contains_key(path) {
        return;
    }
    let findings = traces.findings.entry(path.clone()).or_default();
    // Another size means that the file has been replaced. An imported plan gives no sizes.
    if findings.size != size && findings.size != Bytes::ZERO {
        *findings = Findings::default();
    }
    findings.size = size;
    findings.needless = findings.needless.union(left_out).minus(used);
    findings.proven = findings.proven.union(&left_out.intersection(used)).minus(&findings.needless);
}

/// Withholds from a newly merged plan what has been found needless, and marks what is proven.
pub fn apply(traces: &Traces, plan: &mut Plan) {
    for file in &mut plan.files {
        if let Some(findings) = traces.findings.get(&file.path) {
            let planned = file.pages();
            file.withheld = file.withheld.union(&findings.needless.intersection(&planned));
            file.proven = findings.proven.intersection(&planned);
        }
    }
}
