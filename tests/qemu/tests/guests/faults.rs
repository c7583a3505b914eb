//! Whatever is missing or damaged, the boot goes on and one log line says why.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Boot, Guest, GuestKernel};

#[track_caller]
fn assert_learned(boot: &Boot) {
    let plan = ShownPlan::parse(&boot.output);
    assert!(plan.is_ok_and(|plan| plan.has("/usr/lib/systemd/systemd")), "{boot}");
}

#[test]
#[ignore = "slow"]
fn a_missing_state_dir_then_a_damaged_plan() -> Result<()> {
    let machine = Guest::new(GuestKernel::V6_1).prepare("rm -rf /var/lib/bootprefetch").build()?;
    let first = machine.boot(SHOW)?;
    assert_one_line_names(&first, &["no plan"]);
    assert_learned(&first);

    let plan = "/var/lib/bootprefetch/boot.plan";
    machine.chroot(&format!(
        "test -s {plan}; echo damage | dd of={plan} bs=1 seek=999 conv=notrunc"
    ))?;
    machine.expect_warnings(&["boot.plan: damaged"]);
    let second = machine.boot(SHOW)?;
    assert_one_line_names(&second, &["boot.plan", "damaged"]);
    assert_learned(&second);
    Ok(())
}

#[test]
#[ignore = "slow"]
fn damaged_settings() -> Result<()> {
    // The default settings wait a minute, so the scenario ends the recording itself.
    let options = "[Unit]\nAfter=bootprefetch-finish.service";
    let guest = Guest::new(GuestKernel::V6_12).setting("wait = ").service(
        "end",
        options,
        "bootprefetch finish",
    );
    // Our own unit's `finish` comes second, and finds the recorder ending or gone.
    let warnings = ["config.toml", "the recorder at", "no recording is under way"];
    let boot = guest.build()?.expect_warnings(&warnings).boot(SHOW)?;
    assert_one_line_names(&boot, &["config.toml", "line 2"]);
    assert_learned(&boot);
    Ok(())
}
