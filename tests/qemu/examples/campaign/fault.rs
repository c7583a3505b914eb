//! The faults, and what each may do to a boot.

use crate::platform::Platform;
use Fault::*;
use bootprefetch_qemu::{GuestGenerator, Layout};
use std::fmt;

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    /// The recorder is signalled at a point of `guest/fault`.
    Kill(&'static str),
    Stop(&'static str),
    /// One of the two processes is signalled between the offer and its confirmation.
    KillInHandOver(&'static str),
    StopInHandOver(&'static str),
    /// QEMU is killed. The guest's cache is lost, and every write that reached the disk stays.
    CutInBoot,
    CutInShutdown,
    /// The boot's writes are logged, and the disk is left as a cut would have: of the writes since
    /// the last flush, some are lost and the rest land in any order.
    CutInStateWrite,
    CutInAnyWrite,
    /// The state's file system becomes so before the recording is saved.
    Full,
    ReadOnly,
    /// The disk cannot read the first block of these.
    BadPlannedFile,
    BadState,
}

/// Cuts that fall at a seeded moment are here twice.
pub const DECK: [Fault; 22] = [
    Kill("initramfs"),
    Kill("root"),
    Kill("mounts"),
    Kill("gui"),
    Stop("initramfs"),
    Stop("root"),
    Stop("mounts"),
    Stop("gui"),
    KillInHandOver("old"),
    KillInHandOver("new"),
    StopInHandOver("old"),
    StopInHandOver("new"),
    CutInBoot,
    CutInBoot,
    CutInShutdown,
    CutInStateWrite,
    CutInStateWrite,
    CutInAnyWrite,
    Full,
    ReadOnly,
    BadPlannedFile,
    BadState,
];

impl Fault {
    pub fn applies_to(self, platform: &Platform) -> bool {
        // Blocks are found on the disk by their contents, which these hide.
        let is_encrypted = platform.layout == Layout::LuksOnLvm;
        let is_packed = platform.layout == Layout::SquashfsOverlay;
        match self {
            Kill("initramfs") | Stop("initramfs") | KillInHandOver(_) | StopInHandOver(_) => {
                platform.generator != GuestGenerator::NoInitramfs
            }
            CutInStateWrite | BadState => !is_encrypted,
            BadPlannedFile => !is_encrypted && !is_packed,
            _ => true,
        }
    }

    /// `POINT:ACTION`, for those that `guest/fault` brings about.
    pub fn in_guest(self) -> Option<String> {
        Some(match self {
            Kill(point) => format!("{point}:KILL"),
            Stop(point) => format!("{point}:STOP"),
            KillInHandOver(victim) => format!("hand-over:KILL-{victim}"),
            StopInHandOver(victim) => format!("hand-over:STOP-{victim}"),
            Full => "gui:fill".into(),
            ReadOnly => "gui:read-only".into(),
            _ => return None,
        })
    }

    /// Parts of the warnings that the boot may log. It must log the first.
    pub fn warnings(self) -> &'static [&'static str] {
        match self {
            Kill(_) => &["no recording is under way", "a recording has already run"],
            KillInHandOver("old") => &["no hand-over", "no recording is under way"],
            KillInHandOver(_) => &["no hand-over, so this process carries on"],
            Full => &["No space left on device"],
            ReadOnly => &["Read-only file system"],
            BadState => &["unreadable: Input/output error"],
            _ => &[],
        }
    }

    /// Whether the recorder lives to the end, so that the report is this boot's.
    pub fn is_reported(self) -> bool {
        !matches!(self, Kill(_) | KillInHandOver("old"))
    }

    pub fn is_learned(self) -> bool {
        self.is_reported() && !matches!(self, Full | ReadOnly)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Kill(point) => write!(f, "kill-{point}"),
            Stop(point) => write!(f, "stop-{point}"),
            KillInHandOver(victim) => write!(f, "kill-hand-over-{victim}"),
            StopInHandOver(victim) => write!(f, "stop-hand-over-{victim}"),
            CutInBoot => f.write_str("cut-boot"),
            CutInShutdown => f.write_str("cut-shutdown"),
            CutInStateWrite => f.write_str("cut-state-write"),
            CutInAnyWrite => f.write_str("cut-any-write"),
            Full => f.write_str("disk-full"),
            ReadOnly => f.write_str("disk-read-only"),
            BadPlannedFile => f.write_str("disk-bad-file"),
            BadState => f.write_str("disk-bad-state"),
        }
    }
}
