//! The mounts that cannot be prefetched.

use super::DoctorReport;
use crate::history::UnservedMount;
use crate::host::Host;
use crate::host::volume::Volumes;
use crate::plan::path::printable;
use std::path::Path;

pub(crate) fn check(root: &Path, report: &mut DoctorReport) {
    match Host::open(root).and_then(|host| Volumes::scan(&host)) {
        Ok(volumes) => {
            for UnservedMount { point, kind, obstacle } in volumes.unserved() {
                let (kind, why) = (printable(kind.as_bytes()), obstacle.text());
                report.note(format_args!("{point} ({kind}) is not prefetched: {why}"));
            }
        }
        Err(error) => report.note(format_args!("the mounts could not be checked: {error:#}")),
    }
}
