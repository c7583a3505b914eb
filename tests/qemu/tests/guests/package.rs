//! The .deb, in a running system.

use crate::checks::*;
use anyhow::{Context, Result};
use bootprefetch_qemu::{Guest, GuestKernel};
use std::fs;
use std::process::Command;

/// Makes the same package with a higher version.
const REPACK: &str = "dpkg-deb --raw-extract /srv/old.deb /tmp/new
    sed -i 's/^Version: .*/&+next/' /tmp/new/DEBIAN/control
    dpkg-deb --build /tmp/new /srv/new.deb
    rm -r /tmp/new";

const INSTALL: &str = "dpkg --install /srv/old.deb
    if pidof bootprefetch; then exit 1; fi
    mkdir -p /etc/bootprefetch
    echo 'settle_seconds = 1' >/etc/bootprefetch/config.toml";

/// The drop-in for `later` is the harness's own.
const LEFTOVERS: &str = "{ find / -xdev; lsinitramfs /boot/initrd.img-*; } | grep bootprefetch |
    grep -v bootprefetch-later.service.d || true";

fn build_deb() -> Result<Vec<u8>> {
    let dir = tempfile::tempdir()?;
    let mut build = Command::new(kit::workspace().join("packaging/build-deb"));
    kit::run(build.arg(kit::release_binary()?).arg(dir.path()))?;
    let deb = fs::read_dir(dir.path())?.next().context("build-deb made nothing")??;
    Ok(fs::read(deb.path())?)
}

#[test]
#[ignore = "slow"]
fn install_upgrade_and_purge() -> Result<()> {
    let guest = Guest::new(GuestKernel::V6_1).without_product().file("/srv/old.deb", build_deb()?);
    let machine = guest.prepare(REPACK).build()?;
    assert_healthy(&machine.boot(INSTALL)?);

    machine.reload_initramfs()?;
    assert_healthy(&machine.boot("dpkg --install /srv/new.deb")?);

    machine.reload_initramfs()?;
    // The removal stops the units, as a shutdown does.
    machine.expect_warnings(&["no recording is under way"]);
    let upgraded = machine.boot(&format!("{SHOW}; dpkg --purge bootprefetch >/dev/null 2>&1"))?;
    assert_healthy(&upgraded);
    assert_prefetched(&upgraded, "io_uring")?;
    assert!(ShownPlan::parse(&upgraded.output)?.has(OPENED_BEFORE_ANY_UNIT));

    assert_eq!(machine.chroot(LEFTOVERS)?, "");
    let purged = machine.boot("true")?;
    assert_healthy(&purged);
    assert_eq!(purged.log, "");
    Ok(())
}
