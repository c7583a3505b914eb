//! Launch prefetch, the second tier, reordering at shutdown and the event log, under their real units and kernels.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Guest, GuestKernel, Layout, Throttle};

#[test]
#[ignore = "slow"]
fn launch_prefetch_starts_after_the_boot_and_learns_an_application() -> Result<()> {
    let guest = Guest::new(GuestKernel::V6_1)
        .setting("app_threshold_seconds = 0\napp_window_seconds = 3")
        .file("/srv/data", data(4096))
        .program("/usr/local/bin/app", "#!/bin/sh\nexec 3</srv/data; cksum <&3; sleep 2\n")
        .prepare("bootprefetch install --apps --no-rebuild");
    let script = "until journalctl -qu bootprefetch-apps | grep -q watching; do sleep 1; done
        systemctl show -p Before --value bootprefetch-apps | grep -v -e multi-user -e graphical
        sleep 3 # Until then, this script would be taken for the wrapper of what it starts.
        app; for _ in $(seq 10); do sleep 1; bootprefetch show --app app && break; done";
    let boot = guest.build()?.boot(script)?;
    assert_healthy(&boot);
    assert!(boot.output.contains("MiB  /srv/data"), "{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn the_second_tier_learns_until_the_shutdown_and_loads_after_the_next_boot() -> Result<()> {
    let machine = Guest::new(GuestKernel::V6_12).file("/srv/work", data(4096)).build()?;
    let until = |condition: &str| format!("timeout 60 sh -c 'until {condition}; do sleep 1; done'");
    let recording = until("grep -qs sampler /proc/$(pidof bootprefetch)/task/*/comm");
    assert_healthy(&machine.boot_with("guest.later", &format!("{recording}; cksum /srv/work"))?);
    let loaded = until("fincore -nro PAGES /srv/work | grep -x 1024");
    let boot = machine.boot_with("guest.later", &format!("{loaded} >/dev/null; {SHOW}"))?;
    assert_healthy(&boot);
    assert!(!ShownPlan::parse(&boot.output)?.has("/srv/work"), "{boot}");
    Ok(())
}

fn reorders_at_shutdown(kernel: GuestKernel, layout: Layout) -> Result<()> {
    // The unit lacks most of root's capabilities, and must still move another user's setuid file.
    let guest = reading(Guest::new(kernel).layout(layout), "/srv/owned", "")
        .prepare("chown 12:34 /srv/owned; chmod 6500 /srv/owned; cp /usr/bin/sleep /srv/daemon")
        .service("daemon", "", "exec /srv/daemon infinity");
    let machine = guest.setting("device = 'hdd'").build()?;
    let jumps = |script| {
        let boot = machine.boot(script)?;
        assert_healthy(&boot);
        let said: serde_json::Value = serde_json::from_str(&boot.output)?;
        anyhow::Ok((said["file_systems"][0]["jumps_before"].as_u64().unwrap_or(0), boot))
    };
    let (before, _) = jumps(
        "bootprefetch install --reorder --no-rebuild >/dev/null
        for file in owned daemon; do filefrag -e /srv/$file >/srv/$file.was; done
        bootprefetch reorder --dry-run --json",
    )?;
    let (after, second) = jumps(
        "dpkg --verify systemd libc6 | grep -v missing >&2 && exit 1
        test $(stat -c %a:%u /srv/owned) = 6500:12
        for file in owned daemon; do filefrag -e /srv/$file | cmp -s - /srv/$file.was && exit 1; done
        bootprefetch reorder --dry-run --json",
    )?;
    assert!(after * 2 < before, "{before} jumps, then {after}\n{second}");
    let is_init_left = second.output.contains(r#"/systemd/systemd","reason":"running""#);
    assert_eq!(is_init_left, layout == Layout::Ext4, "{second}");
    assert_prefetched(&second, "io_uring")
}

#[test]
#[ignore = "slow"]
fn reorders_at_shutdown_on_6_1() -> Result<()> {
    reorders_at_shutdown(GuestKernel::V6_1, Layout::Ext4)
}

#[test]
#[ignore = "slow"]
fn reorders_at_shutdown_on_6_12() -> Result<()> {
    reorders_at_shutdown(GuestKernel::V6_12, Layout::Ext4)
}

#[test]
#[ignore = "slow"]
fn reorders_xfs_at_shutdown() -> Result<()> {
    reorders_at_shutdown(GuestKernel::V6_1, Layout::Xfs)
}

#[test]
#[ignore = "slow"]
fn reorders_btrfs_subvolumes_at_shutdown() -> Result<()> {
    reorders_at_shutdown(GuestKernel::V6_1, Layout::Btrfs)
}

fn logged_boot(kernel: GuestKernel, warnings: &[&'static str]) -> Result<bootprefetch_qemu::Boot> {
    let script = "log=/run/bootprefetch/boot.csv
        grep ,/usr/lib/systemd/systemd$ $log | cut -d , -f 3 | sort -u
        bootprefetch simulate $log --sweep | tail -n 1
        ! ls /sys/kernel/tracing/instances | grep .";
    let machine = Guest::new(kernel).build()?;
    machine.expect_warnings(&["the process that began the log carries it on"]);
    let boot = machine.expect_warnings(warnings).boot_with("bootprefetch.mode=log", script)?;
    assert_healthy(&boot);
    assert!(boot.output.contains("read_ahead_kb="), "{boot}");
    Ok(boot)
}

#[test]
#[ignore = "slow"]
fn a_boot_is_logged_from_the_initramfs_on() -> Result<()> {
    let boot = logged_boot(GuestKernel::V6_12, &[])?;
    assert!(boot.output.starts_with("fault\nread\nreadahead\n"), "{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_kernel_that_reports_no_hits_is_said_to() -> Result<()> {
    let boot = logged_boot(GuestKernel::V6_1, &["reports no cache hits"])?;
    assert!(
        boot.output.starts_with("read\n")
            && boot.messages().iter().any(|line| line.contains("reports no cache hits")),
        "{boot}"
    );
    Ok(())
}

#[test]
#[ignore = "slow"]
fn reordering_leaves_a_verity_file_alone() -> Result<()> {
    // The host's kernel may have no fs-verity.
    let script = r#"disk=/dev/disk/by-id/virtio-spare
        ours() { bootprefetch --root /mnt --runtime-dir /run/spare "$@" 2>/dev/null; }
        mkfs.ext4 -q -b 4096 -O verity $disk 128M
        mount $disk /mnt
        cp /usr/lib/udev/hwdb.bin /mnt/sealed
        cp /usr/lib/udev/hwdb.bin /mnt/plain
        perl -e 'open F, "/mnt/sealed"; ioctl F, 0x40806685, $_ = pack("L3 x116", 1, 1, 4096) or die $!'
        ours run -- cat /mnt/sealed /mnt/plain >/dev/null
        ours reorder --force
        umount /mnt
        e2fsck -fn $disk
        mount $disk /mnt
        cmp /mnt/sealed /usr/lib/udev/hwdb.bin
        cmp /mnt/plain /usr/lib/udev/hwdb.bin"#;
    let boot = Guest::new(GuestKernel::V6_12).spare_disk().build()?.boot(script)?;
    assert!(boot.output.contains("moved and checked"), "{boot}");
    assert!(boot.output.contains("under verity: 1 file (/sealed)"), "{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn an_attached_service_is_captured_before_its_own_stop_and_loaded_at_its_start() -> Result<()> {
    // Only its first start reads, and it holds one of the two files open.
    let work = r#"exec 3</srv/held; [ -e /run/has-read ] || cksum /srv/held /srv/*data*/table
        : >/run/has-read; exec sleep infinity"#;
    // Its own stop notes whether the capture has come before it, and then ends the service.
    let stop = "find /var/lib/bootprefetch -name db.plan -newer /srv/mark | wc -l >>/srv/stops
        kill $MAINPID; while [ -e /proc/$MAINPID ]; do sleep 0.1; done";
    let unit =
        "[Service]\nUser=nobody\nExecStart=+/usr/local/bin/db\nExecStop=+/usr/local/bin/stop\n";
    let dir = r#"/srv/a "data" \of %n ${HOME} é"#;
    let guest = Guest::new(GuestKernel::V6_1)
        .file("/srv/held", data(64))
        .file(&format!("{dir}/table"), data(128))
        .file(&format!("{dir}/idle"), data(128))
        .program("/usr/local/bin/db", format!("#!/bin/sh\n{work}\n"))
        .program("/usr/local/bin/stop", format!("#!/bin/sh\n{stop}\n"))
        .unit("db.service", unit);
    let machine = guest.build()?;
    let expected = ["the plan has", "loaded", "no recording is under way"];
    let pages = "fincore -nro PAGES /srv/held /srv/*data*/table /srv/*data*/idle";

    let script = format!(
        "bootprefetch plans attach db /srv/*data* >/dev/null; sleep 1
        touch /srv/mark; systemctl stop db; echo 1 >/proc/sys/vm/drop_caches; systemctl start db
        {pages}; cksum /srv/held >/dev/null
        touch /srv/mark; systemctl restart db; sleep 1; cksum /srv/held >/dev/null; touch /srv/mark"
    );
    let boot = machine.expect_warnings(&expected).boot(&script)?;
    assert_healthy(&boot);
    assert_eq!(boot.output, "16\n32\n0", "{boot}");

    let script = "ours() { systemctl list-units --all --plain --no-legend 'bootprefetch-capture*'
            find /etc/systemd -name '*capture*' -o -name 'db.service.d'; }
        started=$(systemctl show -p MainPID db)
        bootprefetch plans detach db.service >/dev/null; ours
        test $started = $(systemctl show -p MainPID db)
        touch /srv/mark; systemctl restart db
        bootprefetch plans attach db >/dev/null; bootprefetch uninstall --no-rebuild >/dev/null; ours
        test ! -e /var/lib/bootprefetch; systemctl is-active db; cat /srv/stops";
    let boot = machine.expect_warnings(&expected).boot(script)?;
    assert_healthy(&boot);
    // The stop, the restart and the shutdown were captured, and the restart after `detach` was not.
    assert_eq!(boot.output, "active\n1\n1\n1\n0", "{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_plan_that_loads_too_slowly_does_not_fail_its_service() -> Result<()> {
    let unit = "[Service]\nExecStart=sleep infinity\nTimeoutStartSec=6\n";
    let mut machine = Guest::new(GuestKernel::V6_1)
        .file("/srv/table", data(100 << 10))
        .file("/etc/systemd/system/db@.service", unit)
        .prepare("bootprefetch plans attach db@main /srv/table")
        .build()?;
    let learn = "systemctl start db@main; cksum /srv/table";
    assert_healthy(&machine.expect_warnings(&["the plan has"]).boot(learn)?);
    machine.throttle(Throttle { requests_per_second: 1000, megabytes_per_second: 5 });
    let start = "systemctl start db@main; fincore -nro PAGES /srv/table";
    let boot = machine.expect_warnings(&["start timeout has passed"]).boot(start)?;
    assert_healthy(&boot);
    assert_logged(&boot, "start timeout has passed");
    assert!((1..100 << 8).contains(&boot.output.parse::<u32>()?), "{boot}");
    Ok(())
}
