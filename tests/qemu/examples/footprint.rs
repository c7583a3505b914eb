//! What our own size costs a boot, from power-on and through GRUB, on a throttled disk.
//!
//! `BOOTPREFETCH_BINARY` names another release to measure.

use anyhow::{Context, Result};
use bootprefetch_qemu::{Guest, GuestKernel, Throttle};
use std::cell::Cell;
use std::time::Instant;

const SLOW: Throttle = Throttle { requests_per_second: 100, megabytes_per_second: 30 };
const RUNS: usize = 3;
/// The kernel's first line on the console.
const KERNEL_STARTS: &str = "Linux version";
const BOOT_IS_OVER: &str = "Multi-User System";

/// Prints the size of the initramfs, and the bytes of our programs that the plan holds.
const SIZES: &str = r#"stat -Lc %s /boot/initramfs
    bootprefetch show --json --path '/usr/*/bootprefetch' 2>/dev/null | grep -o '"bytes":[0-9]*,"files' | tr -dc '0-9\n'"#;

fn main() -> Result<()> {
    println!(
        "| System | Initramfs, MB | Ours from the root, MB | To the kernel, s | To the end, s |"
    );
    for is_installed in [false, true] {
        let guest = Guest::new(GuestKernel::V6_1).throttle(SLOW);
        let guest = if is_installed { guest } else { guest.without_product() };
        // The guests' own compression is a quick one, and this is Debian's.
        let guest =
            guest.prepare("sed -i /LEVEL/d /etc/initramfs-tools/conf.d/guest; update-initramfs -u");
        let mut machine = guest.build()?;
        machine.boot_through_grub()?;
        let mut sizes = String::new();
        // The first boot learns, and the second makes the plan exact.
        for _ in 0..if is_installed { 3 } else { 1 } {
            sizes = machine.boot(SIZES)?.output;
        }
        let mut megabytes = sizes.lines().flat_map(str::parse::<f64>).map(|bytes| bytes / 1e6);
        let (initramfs, ours) =
            (megabytes.next().context("no size")?, megabytes.fold(0.0, |a, b| a + b));
        for _ in 0..RUNS {
            let (began, loaded) = (Instant::now(), Cell::new(None));
            machine.boot_and_cut("", "true", |console| {
                if loaded.get().is_none() && console.contains(KERNEL_STARTS) {
                    loaded.set(Some(began.elapsed().as_secs_f64()));
                }
                console.contains(BOOT_IS_OVER)
            })?;
            let (loaded, over) =
                (loaded.get().context("no kernel")?, began.elapsed().as_secs_f64());
            let name = if is_installed { "bootprefetch" } else { "none" };
            println!("| {name} | {initramfs:.2} | {ours:.2} | {loaded:.2} | {over:.2} |");
        }
    }
    Ok(())
}
