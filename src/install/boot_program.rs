//! The small program that a boot runs. This binary carries it, so that one file installs both.

const LENGTH: usize = include_bytes!(concat!(env!("OUT_DIR"), "/boot-program")).len();

/// It has a section of its own, so that a package's build can take it out without running us.
#[expect(unsafe_code, reason = "nothing else has a section of this name")]
#[unsafe(link_section = ".boot_program")]
static CARRIED: [u8; LENGTH] = *include_bytes!(concat!(env!("OUT_DIR"), "/boot-program"));

/// A debug build carries none, and serves the boot itself: `binary` is the full program.
pub(crate) fn bytes(binary: &[u8]) -> Vec<u8> {
    let carried = std::hint::black_box(&CARRIED[..]);
    (if carried.is_empty() { binary } else { carried }).to_vec()
}
