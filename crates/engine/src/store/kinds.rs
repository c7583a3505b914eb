//! Every kind of stored file, with its current version. docs/dev/formats.md describes them.

pub struct StoredKind {
    /// Its name in the envelope.
    pub tag: [u8; 4],
    pub version: u32,
    /// Its name in messages.
    pub noun: &'static str,
}

pub const PLAN: StoredKind = StoredKind { tag: *b"plan", version: 2, noun: "plan" };
pub const TRACES: StoredKind = StoredKind { tag: *b"trac", version: 4, noun: "set of traces" };
pub(crate) const HISTORY: StoredKind = StoredKind { tag: *b"hist", version: 3, noun: "history" };
pub(crate) const ESTIMATE: StoredKind = StoredKind { tag: *b"estm", version: 1, noun: "estimate" };
pub(crate) const MACHINE: StoredKind =
    StoredKind { tag: *b"mach", version: 1, noun: "record of the machine" };
pub const CATALOGUE: StoredKind =
    StoredKind { tag: *b"apps", version: 1, noun: "catalogue of applications" };
pub(crate) const OPEN_ORDER: StoredKind =
    StoredKind { tag: *b"opns", version: 1, noun: "order of opens" };
pub const REGIONS: StoredKind = StoredKind { tag: *b"rgns", version: 2, noun: "list of regions" };
pub const SPARE_INDEX: StoredKind =
    StoredKind { tag: *b"spar", version: 1, noun: "index of a spare copy" };
/// A snapshot is never stored. It is only sent over the control socket.
pub(crate) const SNAPSHOT: StoredKind = StoredKind { tag: *b"snap", version: 2, noun: "snapshot" };

/// Whether this release stores that kind of file, in that version or a later one.
pub(super) fn is_known(tag: [u8; 4], version: u32) -> bool {
    let stored =
        [PLAN, TRACES, HISTORY, ESTIMATE, MACHINE, CATALOGUE, OPEN_ORDER, REGIONS, SPARE_INDEX];
    stored.iter().any(|known| known.tag == tag && version <= known.version)
}
