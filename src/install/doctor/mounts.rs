//! The mounts that cannot be prefetched, and the settings that name no mount.

use super::DoctorReport;
use crate::install::obstacle_to_boot;
use anyhow::Result;
use engine::settings::Settings;
use engine::store::STATE;
use linux::Host;
use linux::files::walk::Walker;
use linux::mounts::encryption::NameGuard;
use linux::mounts::fstab::Fstab;
use linux::mounts::volume::Volumes;
use model::history::UnservedMount;
use model::plan::path::{FilePath, printable};
use std::path::Path;
use std::sync::Arc;

pub(crate) fn check(root: &Path, settings: &Settings, report: &mut DoctorReport) {
    if let Err(error) = try_check(root, settings, report) {
        report.note(format_args!("the mounts could not be checked: {error:#}"));
    }
}

fn try_check(root: &Path, settings: &Settings, report: &mut DoctorReport) -> Result<()> {
    if let Some(obstacle) = obstacle_to_boot(root) {
        report.fault(obstacle, "Nothing is learned or loaded until that changes.");
        return Ok(());
    }
    let host = Arc::new(Host::open(root)?);
    host.name_remote_mounts(&settings.remote_mounts);
    let volumes = Volumes::scan(&host)?;
    for UnservedMount { point, kind, obstacle } in volumes.unserved() {
        let (kind, why) = (printable(kind.as_bytes()), obstacle.text());
        report.note(format_args!("{point} ({kind}) is not prefetched: {why}"));
    }
    let guard = NameGuard::for_storing_in(STATE, &host, &volumes, &[]);
    for point in volumes.iter().map(|volume| &volume.point).filter(|at| !guard.allows_path(at)) {
        report
            .note(format_args!("{point} is not learned: it may be encrypted, and {STATE} is not"));
    }
    check_tables(&host, &volumes, settings, report);
    Ok(())
}

/// `device` and `wait` hold for whole file systems, so a table with no mount under it does nothing.
fn check_tables(host: &Host, volumes: &Volumes, settings: &Settings, report: &mut DoctorReport) {
    let (walker, Fstab(fstab)) = (Walker::new(host), Fstab::of(&host.root));
    let real = |path: &FilePath| walker.follow(path).map_or(path.clone(), |end| end.path);
    let mounted = volumes.iter().map(|volume| volume.point.clone());
    let points: Vec<_> = mounted.chain(fstab.iter().map(|entry| real(&entry.point))).collect();
    for (path, table) in &settings.mounts {
        let real_path = real(path);
        if points.iter().any(|point| point.starts_with(&real_path)) {
            continue;
        }
        let is_in_use = !host.root.names(&real_path.to_text()).is_empty();
        match volumes.holding(&real_path) {
            Some(holder) if is_in_use && (table.device.is_some() || table.wait.is_some()) => report
                .fault(
                    format_args!("`device` and `wait` do nothing for {path}: it is no mount point"),
                    format_args!("Set them for {}, which it lies on.", holder.point),
                ),
            _ if is_in_use => {}
            _ => report.note(format_args!("the settings name {path}, where nothing is mounted")),
        }
    }
}
