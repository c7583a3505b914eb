//! The campaign's guests.

use bootprefetch_qemu::GuestGenerator::{self, *};
use bootprefetch_qemu::GuestKernel::{self, *};
use bootprefetch_qemu::{Guest, Layout};

pub struct Platform {
    pub name: &'static str,
    kernel: GuestKernel,
    pub generator: GuestGenerator,
    pub layout: Layout,
    /// Its part of the boots. Guests that boot slowly have less.
    pub share: u32,
    settings: &'static str,
}

pub const PLATFORMS: [Platform; 12] = [
    Platform::new("5.10", Debian11, InitramfsTools, Layout::Ext4, 56),
    Platform::new("6.1-no-initramfs", V6_1, NoInitramfs, Layout::Ext4, 72),
    Platform {
        settings: "device = 'hdd'\nreorder_at_shutdown = true",
        ..Platform::new("6.1-reorder", V6_1, InitramfsTools, Layout::Ext4, 20)
    },
    Platform::new("6.1-xfs", V6_1, InitramfsTools, Layout::Xfs, 22),
    Platform::new("6.1-btrfs", V6_1, InitramfsTools, Layout::Btrfs, 26),
    Platform::new("6.12", V6_12, InitramfsTools, Layout::Ext4, 44),
    Platform::new("6.12-dracut", V6_12, DracutWithoutSystemd, Layout::Ext4, 14),
    Platform::new("6.12-luks-lvm", V6_12, InitramfsTools, Layout::LuksOnLvm, 14),
    Platform::new("6.12-squashfs", V6_12, InitramfsTools, Layout::SquashfsOverlay, 16),
    Platform::new("unstable-dracut", Unstable, DracutWithSystemd, Layout::Ext4, 9),
    Platform::new("arm64", Arm64, InitramfsTools, Layout::Ext4, 4),
    Platform::new("armv7", Armv7, InitramfsTools, Layout::Ext4, 3),
];

impl Platform {
    const fn new(
        name: &'static str,
        kernel: GuestKernel,
        generator: GuestGenerator,
        layout: Layout,
        share: u32,
    ) -> Self {
        Self { name, kernel, generator, layout, share, settings: "" }
    }

    pub fn guest(&self) -> Guest {
        Guest::new(self.kernel).generator(self.generator).layout(self.layout).setting(self.settings)
    }

    /// A seed for one boot of this guest that does not depend on which other guests run.
    pub fn seed(&self, seed: u64, boot: usize) -> u64 {
        let hash = blake3::hash(format!("{seed} {} {boot}", self.name).as_bytes());
        u64::from_le_bytes(std::array::from_fn(|index| hash.as_bytes()[index]))
    }

    /// Roughly how long a series takes, in plain boots. Building counts as two.
    pub fn cost(&self, faults: usize) -> usize {
        let is_slow = matches!(self.kernel, Unstable | Arm64 | Armv7);
        (faults + 4) * if is_slow { 3 } else { 1 }
    }
}
