//! The boot that follows a reorder which lost power, under the real unit and its restrictions.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Guest, GuestKernel};

#[test]
#[ignore = "slow"]
fn the_next_boot_restores_a_file_that_the_disk_spoilt() -> Result<()> {
    let machine = reading(Guest::new(GuestKernel::V6_1), "/srv/owned", "")
        .prepare("chown 12:34 /srv/owned; chmod 6500 /srv/owned; cksum /srv/owned >/srv/sum")
        .setting("device = 'hdd'\nexclude = ['/usr', '/etc', '/var', '/opt']")
        .build()?;
    // The write to the device stands in for a write of the move that the disk spoilt.
    let interrupted = machine.boot_and_pull_power(
        r#"bootprefetch reorder --force 2>/dev/null &
        until test -e /bootprefetch-rescue; do kill -0 $!; done
        kill -KILL $!; wait; sync
        block=$(filefrag -b4096 -e /srv/owned | awk '$1 == "0:" {print $4 + 0}')
        dd if=/dev/urandom of=$(findmnt -no SOURCE /) bs=4k seek=$block count=1 oflag=direct conv=fsync
        test -e /bootprefetch-rescue && echo left"#,
    )?;
    assert!(interrupted.output.contains("left"), "{interrupted}");
    let boot = machine.expect_warnings(&["do not pass its check", "it was restored"]).boot(
        "timeout 60 sh -c 'until test -e /var/lib/bootprefetch/damage; do sleep 1; done'
        cksum /srv/owned | cmp - /srv/sum && test ! -e /bootprefetch-rescue &&
        stat -c %a:%u /srv/owned && bootprefetch report",
    )?;
    assert!(boot.output.contains("6500:12") && boot.output.contains("it was restored"), "{boot}");
    Ok(())
}
