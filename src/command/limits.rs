//! Whether a session fits beside the command. Both share the caller's limits.

use crate::host::Host;
use crate::host::cgroup::{self, CgroupVersion};
use crate::host::kernel::Kernel;
use crate::host::memory::Memory;
use crate::logging::OrLog;
use crate::store;
use crate::units::Bytes;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Enough to replay from several disks.
const WANTED_DESCRIPTORS: u64 = 1024;
const MIN_DESCRIPTORS: u64 = 256;
/// A session has about ten threads.
const MIN_TASKS: u64 = 64;
/// io_uring adds up to 64 for each disk.
const MIN_TASKS_FOR_IO_URING: u64 = 1024;
/// A session gives up when less than this is available.
const MIN_MEMORY: Bytes = Bytes::mib(24);

/// Our own limit on descriptors, which may be raised. The command gets the caller's back.
pub(crate) struct DescriptorLimit {
    pub callers: Rlimit,
    pub is_enough: bool,
}

impl DescriptorLimit {
    pub(crate) fn raise() -> Self {
        let callers = getrlimit(Resource::Nofile);
        let raised = |limit: Option<u64>| limit.map(|count| count.max(WANTED_DESCRIPTORS));
        let wanted = Rlimit { current: raised(callers.current), maximum: raised(callers.maximum) };
        setrlimit(Resource::Nofile, wanted).or_log("raise the limit on descriptors");
        let now = getrlimit(Resource::Nofile).current;
        Self { callers, is_enough: now.is_none_or(|count| count >= MIN_DESCRIPTORS) }
    }
}

/// Why there can be no session just now, if there is a reason.
pub(super) fn hindrance(host: &Host) -> Option<&'static str> {
    if tasks_left(&host.kernel) < MIN_TASKS {
        Some("the limit on tasks leaves no room")
    } else if is_memory_short(&Memory::new(&host.kernel), &host.kernel) {
        Some("memory is short")
    } else if store::is_being_reordered(&host.root) {
        Some("`reorder` is at work")
    } else {
        None
    }
}

pub(super) fn is_memory_short(memory: &Memory, kernel: &Kernel) -> bool {
    memory.room(kernel).available < MIN_MEMORY
}

pub(super) fn has_few_tasks(kernel: &Kernel) -> bool {
    tasks_left(kernel) < MIN_TASKS_FOR_IO_URING
}

/// For a session that has started its threads.
pub(super) fn is_out_of_tasks(kernel: &Kernel) -> bool {
    tasks_left(kernel) < MIN_TASKS / 2
}

fn tasks_left(kernel: &Kernel) -> u64 {
    let left = |(dir, _): (String, CgroupVersion)| {
        let read = |name| kernel.sys.number(&format!("{dir}/{name}"));
        Some(read("pids.max")?.saturating_sub(read("pids.current")?))
    };
    cgroup::own_and_above(kernel, "pids").into_iter().filter_map(left).min().unwrap_or(u64::MAX)
}
