//! The control groups whose limits hold for this process.

use super::kernel::Kernel;
use super::mountinfo;

#[derive(Clone, Copy)]
pub(crate) enum CgroupVersion {
    V1,
    V2,
}

/// Their directories under `/sys`, in each hierarchy that may have this controller.
pub(crate) fn own_and_above(kernel: &Kernel, controller: &str) -> Vec<(String, CgroupVersion)> {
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
