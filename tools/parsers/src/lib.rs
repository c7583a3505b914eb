//! What must hold for any bytes given to each of our parsers, with valid inputs to start from.
//!
//! `scripts/fuzz` drives these with cargo-fuzz, and `tests/mutations.rs` with seeded changes.

mod binary;
mod stored;
mod text;

pub struct Parser {
    pub name: &'static str,
    /// Panics on a fault. Returns whether the input was accepted.
    pub check: fn(&[u8]) -> bool,
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const ALL: [Parser; 16] = [
    Parser { name: "state", check: stored::state, seeds: stored::state_seeds },
    Parser { name: "import", check: stored::import, seeds: stored::import_seeds },
    Parser { name: "socket", check: text::socket, seeds: text::socket_seeds },
    Parser { name: "settings", check: text::settings, seeds: text::settings_seeds },
    Parser { name: "cmdline", check: text::cmdline, seeds: text::cmdline_seeds },
    Parser { name: "mountinfo", check: text::mountinfo, seeds: text::mountinfo_seeds },
    Parser { name: "log", check: text::log, seeds: text::log_seeds },
    Parser { name: "elf", check: binary::elf, seeds: binary::elf_seeds },
    Parser { name: "ext4", check: binary::ext4, seeds: binary::ext4_seeds },
    Parser { name: "trace_buffer", check: binary::trace_buffer, seeds: binary::trace_buffer_seeds },
    Parser {
        name: "fault_records",
        check: binary::fault_records,
        seeds: binary::fault_records_seeds,
    },
    Parser { name: "unified", check: binary::unified, seeds: binary::unified_seeds },
    Parser { name: "pinned", check: binary::pinned, seeds: binary::pinned_seeds },
    Parser { name: "fstab", check: text::fstab, seeds: text::fstab_seeds },
    Parser { name: "properties", check: text::properties, seeds: text::properties_seeds },
    Parser { name: "versions", check: text::versions, seeds: text::versions_seeds },
];

pub fn check(name: &str, input: &[u8]) {
    (ALL.iter().find(|parser| parser.name == name).expect("there is no such parser").check)(input);
}
