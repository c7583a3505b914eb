//! How much one recording may hold. Each kind of opener has its own quota, so none can crowd out
//! another. Nothing here makes a system call.

use crate::workload::Policy;
use model::plan::opener::Opener;
use model::units::{Bytes, Pages};

#[derive(Clone, Copy, Debug)]
struct Quota {
    files: usize,
    names: Bytes,
    /// The total size of the files. It is limited because the sampler looks at the whole of a file,
    /// however sparse it is.
    sizes: Pages,
    ranges: usize,
}

const SYSTEM: Quota =
    Quota { files: 250_000, names: Bytes::mib(32), sizes: Pages::MAX, ranges: 2_000_000 };
const USERS: Quota = Quota {
    files: 100_000,
    names: Bytes::mib(6),
    sizes: Bytes::mib(256 << 10).pages_floor(),
    ranges: 250_000,
};
/// The quota of an application launch. It is small because any user can cause a launch to be
/// recorded.
const LAUNCH: Quota = Quota { files: 10_000, names: Bytes::mib(2), ranges: 50_000, ..USERS };

#[derive(Clone, Debug)]
pub(crate) struct RecordingLimits {
    /// What is left, by opener.
    quotas: [Quota; 3],
    /// If this is set, every file counts as opened by this opener. Otherwise we ask each opening
    /// process for its user.
    pub opener: Option<Opener>,
}

impl RecordingLimits {
    pub fn of(Policy { opener, is_small, .. }: Policy) -> Self {
        Self { quotas: if is_small { [LAUNCH; 3] } else { [SYSTEM, USERS, USERS] }, opener }
    }

    pub(crate) fn is_used_up(&self, opener: Opener) -> bool {
        self.quotas[opener as usize].files == 0
    }

    /// Charges a file to the opener's quota. If it does not fit, returns false and charges nothing.
    pub(crate) fn take_file(&mut self, opener: Opener, name: Bytes, size: Pages) -> bool {
        let quota = &mut self.quotas[opener as usize];
        if quota.files == 0 || name > quota.names || size > quota.sizes {
            return false;
        }
        quota.files -= 1;
        quota.names -= name;
        quota.sizes -= size;
        true
    }

    /// Charges ranges to the opener's quota. If they do not fit, returns false and charges nothing.
    pub(crate) fn take_ranges(&mut self, opener: Opener, ranges: usize) -> bool {
        let quota = &mut self.quotas[opener as usize];
        if ranges > quota.ranges {
            return false;
        }
        quota.ranges -= ranges;
        true
    }
}
