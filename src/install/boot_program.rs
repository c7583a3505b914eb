//! The small program that a boot runs. This binary carries it, so that one file installs both.

use linux::files::elf::Elf;

const LENGTH: usize = include_bytes!(concat!(env!("OUT_DIR"), "/boot-program")).len();

/// It has a section of its own, so that it can be taken out of a binary that cannot run here.
#[expect(unsafe_code, reason = "nothing else has a section of this name")]
#[unsafe(link_section = ".boot_program")]
static CARRIED: [u8; LENGTH] = *include_bytes!(concat!(env!("OUT_DIR"), "/boot-program"));

/// The boot's program in any build of the full one.
pub(crate) fn carried_by(binary: &[u8]) -> Option<&[u8]> {
    // Nothing else refers to our own section, and the linker must keep it.
    std::hint::black_box(&CARRIED);
    Elf::parse(binary)?.section(".boot_program").filter(|carried| !carried.is_empty())
}

/// A debug build carries none, and serves the boot itself.
pub(crate) fn bytes(binary: &[u8]) -> Vec<u8> {
    carried_by(binary).unwrap_or(binary).to_vec()
}
