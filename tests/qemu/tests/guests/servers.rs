//! Roots and other mounts that come from a server.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Boot, FileServer, Guest, Protocol, VirtualMachine};

/// It fails if a file is still open by us when its directory is removed.
const CHURN: &str = "for turn in $(seq 40); do
    mkdir $dir/churn; echo text >$dir/churn/file; rm $dir/churn/file; rmdir $dir/churn; done";

fn booted_twice(guest: Guest, protocol: Protocol) -> Result<(VirtualMachine, FileServer)> {
    let mut machine = guest.build()?;
    let server = FileServer::of_root(&mut machine, protocol)?;
    machine.boot("true")?.check_came_up()?;
    assert_served(&machine.boot(&format!("bootprefetch doctor; {SHOW}"))?)?;
    Ok((machine, server))
}

fn assert_served(boot: &Boot) -> Result<()> {
    boot.check_came_up()?;
    let report = boot.report()?;
    println!("{:.3} of {} bytes, in {} s", report.hit_share(), report.hit_bytes, boot.seconds);
    assert!(report.hit_share() >= 0.95 && report.hit_bytes > 8 << 20, "{boot}");
    assert!(boot.output.contains(OPENED_BEFORE_ANY_UNIT), "{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_root_on_nfs_3_is_served_and_outlives_its_servers_death_in_mid_replay() -> Result<()> {
    let guest =
        Guest::for_a_server()?.service("churn", "Type=oneshot", &format!("dir=/srv; {CHURN}"));
    let (machine, _server) = booted_twice(guest, Protocol::Nfs3)?;
    // The initramfs's process cannot hand over while it waits for the server, and then carries on.
    machine.expect_warnings(&["no hand-over", "no answer within"]);
    let boot = machine.boot_with("guest.kill_server guest.delay=5ms", "true")?;
    assert!(boot.console.contains("server: away"), "{boot}");
    boot.check_came_up()?;
    assert_served(&machine.boot(SHOW)?)
}

#[test]
#[ignore = "slow"]
fn a_root_on_nfs_4_is_served() -> Result<()> {
    let guest =
        Guest::for_a_server()?.service("churn", "Type=oneshot", &format!("dir=/srv; {CHURN}"));
    booted_twice(guest, Protocol::Nfs4).map(drop)
}

/// It follows the recipe in docs/network.md.
#[test]
#[ignore = "slow"]
fn a_read_only_export_with_root_squash_is_served_from_a_frozen_plan() -> Result<()> {
    let mut machine = Guest::for_a_server()?.build()?;
    machine.boot("bootprefetch export - >/exported")?.check_came_up()?;
    machine.chroot(
        "install -D -m 644 /exported /usr/lib/bootprefetch/boot.plan
        echo 'frozen = true' >>/etc/bootprefetch/config.toml
        systemctl mask systemd-random-seed.service",
    )?;
    let _server = FileServer::of_root(&mut machine, Protocol::SharedNfs)?;
    let boot = machine.boot(
        "if ls /var/lib/bootprefetch; then exit 1; fi
        bootprefetch doctor; bootprefetch replay
        unshare --mount sh -c 'mount -t tmpfs empty /usr/lib/bootprefetch; ! bootprefetch doctor'",
    )?;
    assert!(boot.output.contains("the server keeps /var/lib/bootprefetch from us"), "{boot}");
    boot.check_came_up()?;
    let report = boot.report()?;
    assert!(report.hit_share() >= 0.95 && report.hit_bytes > 8 << 20, "{boot}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn an_automount_is_served_while_it_is_mounted_and_never_triggered() -> Result<()> {
    let (source, kind, options) = Protocol::Nfs4.mount();
    let mut machine = Guest::for_a_server()?
        .setting(r#"remote_mounts = ["/mnt"]"#)
        .prepare(&format!("echo '{source} /mnt {kind} {options},x-systemd.automount' >/etc/fstab"))
        .build()?;
    let _server = FileServer::beside_root(&mut machine, Protocol::Nfs4)?;
    let boot = machine.boot(
        r#"ip link set eth0 up; ip address add 10.0.2.15/24 dev eth0
        requests() { journalctl --sync; journalctl -u mnt.automount | grep -c 'Got automount' || :; }
        test "$(requests)" = 0
        ls /mnt/usr >/dev/null
        bootprefetch run --name job cat /mnt/usr/lib/systemd/system/getty@.service >/dev/null
        bootprefetch show --name job | grep -q /mnt/usr/lib/systemd/system/getty@.service
        systemctl stop mnt.mount
        test "$(requests)" = 1

        bootprefetch run --name job --mount /mnt true
        for command in 'replay --name job' 'report --name job' doctor 'reorder --dry-run' merge; do
            bootprefetch $command || :
        done
        test "$(requests)" = 1"#,
    )?;
    assert_healthy(&boot);
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_root_on_virtiofs_is_served() -> Result<()> {
    booted_twice(Guest::for_a_server()?, Protocol::Virtiofs).map(drop)
}

#[test]
#[ignore = "slow"]
fn a_root_on_9p_is_served() -> Result<()> {
    booted_twice(Guest::for_a_server()?, Protocol::Plan9).map(drop)
}

#[test]
#[ignore = "slow"]
fn a_root_on_nbd_is_served_as_a_disk() -> Result<()> {
    booted_twice(Guest::for_a_server()?, Protocol::Nbd).map(drop)
}

/// virtiofs with `cache=auto` would do too, but programs crash on it under emulation, even while we are
/// not running.
#[test]
#[ignore = "slow"]
fn every_command_says_so_where_the_root_caches_nothing() -> Result<()> {
    let mut machine = Guest::for_a_server()?.build()?;
    let _server = FileServer::of_root(&mut machine, Protocol::Plan9)?;
    machine.expect_warnings(&["caches nothing", "has already run", "no recording is under way"]);
    let boot = machine.boot_with(
        "rootflags=trans=virtio,msize=262144,cache=none",
        "bootprefetch install --no-rebuild; bootprefetch report
        if bootprefetch doctor || bootprefetch replay; then exit 1; fi",
    )?;
    boot.check_came_up()?;
    assert_eq!(boot.output.matches("caches nothing").count(), 4, "{boot}");
    Ok(())
}

/// The server goes away while a replay is under way, and the command does not need it.
fn serves_a_named_mount_and_gives_a_silent_one_up(protocol: Protocol) -> Result<()> {
    let mut machine = Guest::for_a_server()?.build()?;
    let _server = FileServer::beside_root(&mut machine, protocol)?;
    let (source, kind, options) = protocol.mount();
    let boot = machine.boot(&format!(
        r#"if ip link set eth0 up; then ip address add 10.0.2.15/24 dev eth0; fi
        dir=/mnt; mount -t {kind} -o {options} {source} $dir
        job() {{ echo 3 >/proc/sys/vm/drop_caches; bootprefetch run --name job --mount $dir "$@"; }}
        for turn in 1 2; do job sh -c "cat $dir/usr/lib/systemd/system/*.service >/dev/null"; done
        bootprefetch report --name job --json
        bootprefetch show --name job | grep -q $dir/usr/lib/systemd/system/getty@.service
        dir=$dir bootprefetch run --name churn --mount $dir sh -ec '{CHURN}'

        tc qdisc add dev eth0 root netem delay 100ms || true
        began=$(date +%s)
        said=$(job sh -c 'echo "server: away for 25" >/dev/console; sleep 1; echo done' 2>&1)
        echo "$said"; test $(($(date +%s) - began)) -lt 10
        stat -f $dir >/dev/null; test $(($(date +%s) - began)) -ge 25
        sleep 1; umount $dir"#
    ))?;
    assert_healthy(&boot);
    assert!(boot.output.contains("the server of /mnt does not answer"), "{boot}");
    let report = boot.output.lines().find(|line| line.starts_with('{')).unwrap_or_default();
    let report: serde_json::Value = serde_json::from_str(report)?;
    assert!(!report["most_missed"].to_string().contains("/mnt/"), "{report}");
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_named_nfs_mount_whose_server_is_killed_holds_no_command() -> Result<()> {
    serves_a_named_mount_and_gives_a_silent_one_up(Protocol::Nfs4)
}

/// A request to a stopped FUSE program cannot even be killed.
#[test]
#[ignore = "slow"]
fn a_named_fuse_mount_whose_program_is_stopped_holds_no_command() -> Result<()> {
    serves_a_named_mount_and_gives_a_silent_one_up(Protocol::Virtiofs)
}
