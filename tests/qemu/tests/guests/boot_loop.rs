//! The main job, with initramfs-tools on ext4.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Guest, GuestKernel, Throttle};

fn learns_then_prefetches(kernel: GuestKernel) -> Result<()> {
    // Replay saves requests only where they cost time. Without a limit, this machine's load decides that.
    let limit = Throttle { requests_per_second: 1000, megabytes_per_second: 500 };
    let guest = reading(Guest::new(kernel).throttle(limit), "/srv/private", "PrivateTmp=yes");
    let machine = checking_the_hand_over(guest).build()?;

    let first = machine.boot_with("quiet", SHOW)?;
    assert_healthy(&first);
    assert!(!first.messages().is_empty(), "the journal has nothing of ours\n{first}");
    assert!(!first.console.to_lowercase().contains("prefetch"), "not quiet\n{first}");
    let plan = ShownPlan::parse(&first.output)?;
    assert_eq!(plan.phase_of("/usr/lib/systemd/systemd"), Some("root"));
    assert!(plan.has("/srv/private"), "a service with its own mounts was not recorded");
    assert_eq!(plan.paths().find(|path| path.starts_with("/var/log/")), None);

    let second =
        machine.boot("journalctl --sync; journalctl -b -o cat BOOTPREFETCH_PREFETCHED=1")?;
    assert_healthy(&second);
    assert_eq!(second.output.matches("boot #2 took").count(), 1, "{second}");
    assert_prefetched(&second, "io_uring")?;

    let without =
        machine.expect_warnings(&["switched off"]).boot_with("bootprefetch.enable=0", "true")?;
    assert_healthy(&without);
    let (with, without) = (second.reads, without.reads);
    println!("with prefetch {with:?}, without {without:?}");
    // So small a system has few requests for each file, and udev's probes of the disk stay.
    assert!(with.requests * 100 < without.requests * 55, "with {with:?}, without {without:?}");
    Ok(())
}

#[test]
fn the_first_boot_is_silent_and_learns_a_private_service_and_the_second_is_prefetched_on_6_1()
-> Result<()> {
    learns_then_prefetches(GuestKernel::V6_1)
}

#[test]
fn the_first_boot_is_silent_and_learns_a_private_service_and_the_second_is_prefetched_on_6_12()
-> Result<()> {
    learns_then_prefetches(GuestKernel::V6_12)
}
