//! Boots under other inits, on a system that has the systemd package too.

use crate::checks::*;
use anyhow::{Context, Result};
use bootprefetch_qemu::{Guest, GuestKernel, ReportTotals};
use std::fs;

/// It removes the plan, so the next boot is prefetched only if the shutdown has merged a new one.
const LAST_STEP: &str = r#"#!/bin/sh
exec >/dev/ttyS1 2>&1
until [ -e /run/bootprefetch/later.pid ] && [ ! -S /run/bootprefetch/control ]; do sleep 0.3; done
echo; bootprefetch report --json; bootprefetch show --json; bootprefetch install --no-rebuild
bootprefetch doctor
rm /var/lib/bootprefetch/boot.plan
poweroff
"#;
const BUSYBOX_INITTAB: &str = "::sysinit:/bin/mount -o remount,rw /\n::sysinit:/etc/init.d/rcS
::once:/usr/local/sbin/last-step\n::shutdown:/bin/mount -o remount,ro /\n";

fn guest() -> Result<Guest> {
    Ok(Guest::new(GuestKernel::V6_12Generic)
        .without_product()
        .program("/srv/bootprefetch", fs::read(kit::release_binary()?)?)
        .program("/usr/local/sbin/last-step", LAST_STEP)
        .file("/etc/bootprefetch/config.toml", "settle_seconds = 1\n")
        .prepare("dpkg --purge --force-all systemd-sysv; rm -f /usr/sbin/init")
        .prepare("rm -r /etc/systemd/system/bootprefetch-later.service.d"))
}

fn with_sysvinit(extra: &str) -> Result<Guest> {
    let last = "echo 'last:2:once:/usr/local/sbin/last-step' >>/etc/inittab";
    Ok(guest()?.extra(extra).prepare(last))
}

fn assert_learns_under(guest: Guest, init: &str) -> Result<()> {
    let machine = guest.prepare("/srv/bootprefetch install").build()?;
    machine.boot_until_off("")?;
    machine.boot_until_off("")?;
    let said = machine.transcript();
    let mut lines = said.lines().filter(|line| line.starts_with('{'));
    let (report, plan) = lines.next().zip(lines.next()).with_context(|| said.clone())?;
    let totals: ReportTotals = serde_json::from_str(report)?;
    println!("{:.3} of {} bytes", totals.hit_share(), totals.hit_bytes);
    assert!(totals.hit_share() >= 0.95 && totals.hit_bytes > 1 << 20, "{said}");
    let phases = &serde_json::from_str::<serde_json::Value>(report)?["phases"];
    assert_eq!([0, 1, 2].map(|at| &phases[at]["name"]), ["root", "mounts", "gui"], "{said}");
    assert!(
        ShownPlan::parse(plan)?.has("/etc/inittab"),
        "it did not start in the initramfs\n{said}"
    );
    for words in [&*format!("Found {init} and"), "nothing to change", "No faults"] {
        assert!(said.contains(words), "no {words:?}\n{said}");
    }
    assert!(!said.contains("bootprefetch: "), "{said}");

    let leftovers = "bootprefetch uninstall --purge >/dev/null
        find /etc /usr /var/lib -iname '*bootprefetch*'; grep bootprefetch /etc/inittab || :";
    assert_eq!(machine.chroot(leftovers)?, "");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn sysvinit() -> Result<()> {
    assert_learns_under(with_sysvinit("sysvinit")?, "sysvinit")
}

#[test]
#[ignore = "slow"]
fn openrc() -> Result<()> {
    assert_learns_under(with_sysvinit("openrc")?, "OpenRC")
}

#[test]
#[ignore = "slow"]
fn busybox_init() -> Result<()> {
    let guest = guest()?
        .file("/etc/inittab", BUSYBOX_INITTAB)
        .file("/srv/table", data(2 << 10))
        .program("/etc/init.d/rcS", "#!/bin/sh\ncksum /srv/table; perl -e 1\n")
        .prepare("for name in init poweroff; do ln -sf /bin/busybox /sbin/$name; done");
    assert_learns_under(guest, "busybox init")
}
