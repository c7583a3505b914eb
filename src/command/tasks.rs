//! Keeps our processes and threads from using up the command's `pids.max`.
//!
//! The kernel gives no warning before it refuses a fork. So while the limit is still far enough
//! away, our processes move to a control group above it.

use linux::kernel::Kernel;
use linux::kernel::cgroup::{self, CgroupVersion};
use model::units::to_usize;
use nix::unistd::Pid;
use rustix::fs::OFlags;
use std::fs::File;

/// A limit is near when fewer tasks than this are left.
const MARGIN: u64 = 1024;
/// It is close when fewer than this are.
const LAST_MARGIN: u64 = 256;
/// A session has about ten threads, and loads the plan before it moves.
const MIN_TASKS: u64 = 64;
/// Until it has moved, each pool of threads takes one in this many of the tasks that are left.
const TASKS_PER_THREAD: u64 = 12;

pub(super) struct TaskLimits {
    /// Our control group and those above it, from the inside out, each with whether it has a limit.
    groups: Vec<(String, bool)>,
}

impl TaskLimits {
    pub(super) fn new(kernel: &Kernel) -> Self {
        let hierarchy = cgroup::own_and_above(kernel, "pids");
        // Where both versions are mounted, the controller is v1's.
        let has_v1 = hierarchy.iter().any(|(_, version)| *version == CgroupVersion::V1);
        let dirs =
            hierarchy.into_iter().filter(|(_, version)| (*version == CgroupVersion::V1) == has_v1);
        let groups = dirs.map(|(dir, _)| {
            let is_limited = tasks_left(kernel, &dir).is_some();
            (dir, is_limited)
        });
        Self { groups: groups.collect() }
    }

    pub(super) fn are_near(&self, kernel: &Kernel) -> bool {
        self.outermost_with_fewer(kernel, MARGIN).is_some()
    }

    /// How large a pool of threads may be. None if no limit is near.
    pub(super) fn threads_if_near(&self, kernel: &Kernel) -> Option<usize> {
        let left = self.groups.iter().filter_map(|(dir, _)| tasks_left(kernel, dir)).min()?;
        (left < MARGIN).then(|| to_usize(left / TASKS_PER_THREAD).max(1))
    }

    pub(super) fn are_close(&self, kernel: &Kernel) -> bool {
        self.outermost_with_fewer(kernel, LAST_MARGIN).is_some()
    }

    /// Whether a session can start, and then be out of the command's way.
    pub(super) fn have_room_for_us(&self, kernel: &Kernel) -> bool {
        let can_leave = || self.refuges(kernel).next().is_some();
        !self.are_near(kernel)
            || (self.outermost_with_fewer(kernel, MIN_TASKS).is_none() && can_leave())
    }

    /// Moves `processes` to the nearest group that is above all near limits, and will have them.
    /// Under v2 a group that has children usually refuses. Returns false if there is none.
    pub(super) fn leave(&self, kernel: &Kernel, processes: &[Pid]) -> bool {
        self.refuges(kernel).any(|members| {
            processes.iter().all(|pid| {
                let moved = rustix::io::write(&members, pid.to_string().as_bytes());
                matches!(moved, Ok(_) | Err(rustix::io::Errno::SRCH))
            })
        })
    }

    fn refuges(&self, kernel: &Kernel) -> impl Iterator<Item = File> {
        let first = self.outermost_with_fewer(kernel, MARGIN).map_or(0, |near| near + 1);
        let open = |dir| kernel.sys.open(&format!("{dir}/cgroup.procs"), OFlags::WRONLY).ok();
        self.groups[first..].iter().filter_map(move |(dir, _)| open(dir))
    }

    fn outermost_with_fewer(&self, kernel: &Kernel, tasks: u64) -> Option<usize> {
        self.groups.iter().rposition(|(dir, is_limited)| {
            *is_limited && tasks_left(kernel, dir).is_some_and(|left| left < tasks)
        })
    }
}

/// None if the group has no limit.
fn tasks_left(kernel: &Kernel, dir: &str) -> Option<u64> {
    let read = |name| kernel.sys.number(&format!("{dir}/{name}"));
    Some(read("pids.max")?.saturating_sub(read("pids.current")?))
}
