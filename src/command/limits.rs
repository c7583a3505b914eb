//! Checks whether there is room for a session beside the command, since both share the caller's
//! limits.

use super::tasks::TaskLimits;
use engine::store;
use linux::Host;
use linux::kernel::Kernel;
use linux::kernel::memory::Memory;
use linux::logging::OrLog;
use model::units::Bytes;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Enough to replay from several disks.
const WANTED_DESCRIPTORS: u64 = 1024;
const MIN_DESCRIPTORS: u64 = 256;
/// A session gives up when less than this is available.
const MIN_MEMORY: Bytes = Bytes::mib(24);

pub(super) fn raise_descriptor_limit() {
    let callers = getrlimit(Resource::Nofile);
    let raised = |limit: Option<u64>| limit.map(|count| count.max(WANTED_DESCRIPTORS));
    let wanted = Rlimit { current: raised(callers.current), maximum: raised(callers.maximum) };
    setrlimit(Resource::Nofile, wanted).or_log("raise the limit on descriptors");
}

pub(super) fn lacks_descriptors() -> bool {
    getrlimit(Resource::Nofile).current.is_some_and(|count| count < MIN_DESCRIPTORS)
}

/// Why there can be no session just now, if there is a reason.
pub(super) fn hindrance(host: &Host) -> Option<&'static str> {
    if !TaskLimits::new(&host.kernel).have_room_for_us(&host.kernel) {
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
