//! When recording ends, and which boots teach nothing.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Guest, GuestGenerator, GuestKernel};

const AFTER_THE_BOOT: &str = "[Unit]\nAfter=bootprefetch-finish.service";

#[test]
#[ignore = "slow"]
fn a_kiosk_whose_power_is_always_pulled_learns() -> Result<()> {
    let machine = Guest::new(GuestKernel::V6_12).generator(GuestGenerator::NoInitramfs).build()?;
    machine.boot_and_pull_power("true")?;
    let second = machine.boot_and_pull_power("du -sk /var/lib/bootprefetch | cut -f 1")?;
    assert!(second.console.contains("recovery complete"), "the power was not pulled\n{second}");
    assert!(second.failed_units.is_empty(), "{second}");
    assert!(second.output.parse::<u32>()? < 1024, "the state is too large\n{second}");
    assert_prefetched(&second, "io_uring")
}

#[test]
#[ignore = "slow"]
fn a_rescue_boot_teaches_nothing() -> Result<()> {
    let machine = Guest::new(GuestKernel::V6_1).build()?;
    machine.expect_warnings(&["nothing is replayed or learned", "no recording is under way"]);
    let rescue = machine.boot_with("systemd.unit=rescue.target", "pidof systemd-sulogin-shell")?;
    assert_healthy(&rescue);
    let plan = ShownPlan::parse(&machine.boot(SHOW)?.output)?;
    assert!(plan.has("/usr/lib/systemd/systemd"));
    assert!(!plan.has("/usr/lib/systemd/systemd-sulogin-shell"));
    Ok(())
}

#[test]
#[ignore = "slow"]
fn recording_lasts_until_the_named_unit_is_up() -> Result<()> {
    let app = "[Service]\nType=oneshot\nRemainAfterExit=yes\nExecStart=cksum /srv/app\n";
    let guest = Guest::new(GuestKernel::V6_12)
        .setting(r#"end_unit = "app.service""#)
        .file("/srv/app", data(512))
        .file("/etc/systemd/system/app.service", app)
        .service("start-app-late", AFTER_THE_BOOT, "sleep 10; systemctl start app");
    let boot = guest.build()?.boot(SHOW)?;
    assert_healthy(&boot);
    assert!(ShownPlan::parse(&boot.output)?.has("/srv/app"), "recording ended too early\n{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn recording_lasts_until_a_user_has_logged_in() -> Result<()> {
    // The user comes later than the recording would last without a display manager.
    let login = "sleep 25; exec agetty --autologin alice tty2";
    let guest = Guest::new(GuestKernel::V6_1)
        .settle_seconds(20)
        .service("display-manager", "", login)
        .file("/srv/desktop", data(512))
        .prepare("useradd --create-home alice; echo 'cksum /srv/desktop' >/home/alice/.profile");
    let script = format!("grep -qx CLASS=user /run/systemd/sessions/*[0-9]; {SHOW}");
    let boot = guest.build()?.boot(&script)?;
    assert_healthy(&boot);
    assert_eq!(ShownPlan::parse(&boot.output)?.phase_of("/srv/desktop"), Some("gui"), "{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn what_a_user_does_after_the_boot_moves_neither_its_time_nor_the_plan() -> Result<()> {
    let user = "systemctl is-system-running --wait; sleep 6
        bootprefetch report >/run/early; bootprefetch doctor || :; cksum /srv/film /boot/initrd*";
    let guest = Guest::new(GuestKernel::V6_1)
        .settle_seconds(25)
        .file("/srv/film", data(20 << 10))
        .service("user", "", user);
    let script = format!(
        "bootprefetch report --json; {SHOW}
        systemctl show --value --property FinishTimestampMonotonic
        cat /run/early"
    );
    let boot = guest.build()?.boot(&script)?;
    assert_healthy(&boot);
    let [report, plan, finished_us, early @ ..] = &boot.output.lines().collect::<Vec<_>>()[..]
    else {
        panic!("{boot}");
    };
    let ours = &serde_json::from_str::<serde_json::Value>(report)?["boots"][0];
    let finished_ms = finished_us.parse::<u64>()? / 1000;
    assert!(ours["systemd_ms"].as_u64().unwrap().abs_diff(finished_ms) <= 1, "{ours}\n{boot}");
    assert!(ours["total_ms"].as_u64().unwrap() < finished_ms, "{ours}\n{boot}");
    let plan = ShownPlan::parse(plan)?;
    assert!(plan.has("/usr/lib/systemd/systemd") && !plan.has("/srv/film"), "{boot}");
    assert!(!plan.paths().any(|path| path.starts_with("/boot/initrd")), "{boot}");
    let early = early.join("\n");
    assert!(early.contains("still being recorded") && early.contains("in about"), "{early}");
    Ok(())
}
