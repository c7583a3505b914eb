//! Finds the control groups whose limits apply to this process, and the processes of a unit.

use super::Kernel;
use crate::mounts::mountinfo;
use crate::process::systemd::Properties;
use anyhow::{Result, ensure};

#[derive(Clone, Copy, PartialEq)]
pub enum CgroupVersion {
    V1,
    V2,
}

/// The directories of our own cgroup and its ancestors, relative to `/sys`, in each hierarchy that
/// may have this controller.
pub fn own_and_above(kernel: &Kernel, controller: &str) -> Vec<(String, CgroupVersion)> {
    let mounts = mountinfo::parse(&kernel.own.bytes("mountinfo").unwrap_or_default());
    let unified = mounts.iter().find(|mount| mount.kind == "cgroup2");
    let unified = unified.and_then(|mount| str::from_utf8(mount.point.below(b"/sys")?).ok());
    let mut dirs = Vec::new();
    for line in kernel.own.text("cgroup").unwrap_or_default().lines() {
        let (top, version, own) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", own] => (unified.unwrap_or("fs/cgroup").to_owned(), CgroupVersion::V2, own),
            [_, name, own] if name == controller => {
                (format!("fs/cgroup/{name}"), CgroupVersion::V1, own)
            }
            _ => continue,
        };
        let groups = std::iter::successors(Some(own), |group| Some(group.rsplit_once('/')?.0));
        dirs.extend(groups.map(|group| (format!("{top}{group}"), version)));
    }
    dirs
}

/// The processes in the unit's cgroup and in those below it, except for this process.
pub fn processes_of_unit(kernel: &Kernel, unit: &str) -> Result<Vec<i32>> {
    let properties = Properties::of(Some(unit), "ControlGroup")?;
    let group = properties.text("ControlGroup").unwrap_or_default();
    ensure!(!group.is_empty(), "the unit {unit} is not running");
    let mut dirs = Vec::from(["fs/cgroup", "fs/cgroup/systemd"].map(|top| format!("{top}{group}")));
    let mut pids = Vec::new();
    while let Some(dir) = dirs.pop() {
        let Some(listed) = kernel.sys.text(&format!("{dir}/cgroup.procs")) else { continue };
        pids.extend(listed.lines().flat_map(str::parse::<i32>));
        dirs.extend(kernel.sys.names(&dir).iter().map(|name| format!("{dir}/{name}")));
    }
    pids.retain(|&pid| pid != std::process::id().cast_signed());
    Ok(pids)
}
