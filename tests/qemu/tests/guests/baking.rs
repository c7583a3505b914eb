//! `install --learn` on images as they are shipped, judged by their clones' first boots.

use crate::checks::*;
use anyhow::Result;
use bootprefetch_qemu::{Architecture, Boot, Guest, GuestKernel, Layout, Throttle};
use bootprefetch_qemu::{VirtualMachine, binary_for};
use serde_json::Value;
use std::process::Command;

const SLOW: Throttle = Throttle { requests_per_second: 100, megabytes_per_second: 30 };
const REPORT: &str = "bootprefetch report --json";

/// The tests' own script must not run in the bake's boots.
fn built(guest: Guest, settings: &str) -> Result<VirtualMachine> {
    let only_in_clones = "[Unit]\nConditionPathExists=/dev/disk/by-id/virtio-script\n";
    guest
        .without_product()
        .file("/etc/bootprefetch/config.toml", settings)
        .file("/etc/systemd/system/guest-script.service.d/clones.conf", only_in_clones)
        // A real machine looks at all of its devices.
        .prepare("rm -r /etc/systemd/system/systemd-udev-trigger.service.d")
        .build()
}

fn shipped(guest: Guest, function: &str, settle_seconds: u32) -> Result<VirtualMachine> {
    let mut machine = built(guest, &format!("settle_seconds = {settle_seconds}\n"))?;
    machine.ship(function)?;
    Ok(machine)
}

fn cloud_image(layout: Layout) -> Result<VirtualMachine> {
    let guest = Guest::new(GuestKernel::CloudImage).layout(layout);
    let guest = guest
        .file("/etc/network/interfaces", "source /etc/network/interfaces.d/*\n")
        .file("/etc/cloud/cloud.cfg.d/guest.cfg", "locale: false\n");
    let mut machine = shipped(guest, "cloud_image", 20)?;
    machine.add_options("-drive if=none,id=seed,format=raw,readonly=on,file=seed.img");
    // Clones seldom have the builder's processor.
    machine.add_options("-cpu Westmere");
    // It has a late address, so that the root's disk is the first.
    machine.add_options("-device virtio-blk-pci,drive=seed,addr=10");
    Ok(machine)
}

/// Runs `script` beside the machine's disk, with `$1` for the program.
fn on_host(machine: &VirtualMachine, script: &str) -> Result<String> {
    let mut sh = Command::new("sh");
    sh.args(["-ec", script, "sh"]).arg(kit::release_binary()?);
    kit::run(sh.current_dir(machine.dir())).inspect(|said| println!("{said}"))
}

/// Returns the first boot.
fn assert_serves_a_clone(machine: &mut VirtualMachine, script: &str) -> Result<Boot> {
    machine.throttle(SLOW);
    let first = machine.boot(&format!("{script}\n{REPORT}"))?;
    let report: Value = serde_json::from_str(first.output.lines().last().unwrap_or_default())?;
    let share = first.report()?.hit_share();
    println!("{share:.3}; {:?}; {} s; {}", first.reads, first.seconds, report["verdict"]);
    println!("{}\n{}", report["most_missed"], report["disks"]);
    assert_healthy(&first);
    // The second boot also makes test reads, so the third is the first that has learnt all.
    let learnt = machine.boot("true").and_then(|_| machine.boot("true"))?;
    println!("once it has learnt: {:?}; {} s", learnt.reads, learnt.seconds);

    assert!(share >= 0.95, "{share}");
    assert!(first.reads.requests * 10 <= learnt.reads.requests * 11);
    assert!(report["verdict"]["kind"] == "faster" && report["verdict"]["estimated"] == true);
    Ok(first)
}

#[test]
#[ignore = "slow"]
fn a_qcow2_with_cloud_init_on_ext4() -> Result<()> {
    let mut machine = cloud_image(Layout::Ext4)?;
    let said = on_host(
        &machine,
        "printf '#cloud-config\\nruncmd: [cat /usr/bin/dpkg-deb, touch /from-the-bake]\\n' >for-the-bake
        qemu-img convert -O qcow2 disk.img disk.qcow2
        $1 --root disk.qcow2 install --learn nginx.service --user-data for-the-bake
        $1 --root disk.qcow2 show --path /usr/bin; qemu-img convert -O raw disk.qcow2 disk.img",
    )?;
    assert!(said.contains("QEMU") && said.contains("/usr/bin/dpkg-deb"), "{said}");
    let is_fresh = "test ! -e /from-the-bake; test ! -e /var/lib/cloud/seed/nocloud
        test \"$(ls /var/lib/cloud/instances)\" = i-1; test $(hostname) = clone";
    assert_serves_a_clone(&mut machine, is_fresh).map(drop)
}

#[test]
#[ignore = "slow"]
fn a_raw_image_with_cloud_init_on_xfs() -> Result<()> {
    let mut machine = cloud_image(Layout::Xfs)?;
    on_host(&machine, "$1 --root disk.img install --learn nginx.service")?;
    assert_serves_a_clone(&mut machine, "test $(hostname) = clone").map(drop)
}

/// It prints the estimate beside the time of a boot that really goes without prefetch.
#[test]
#[ignore = "slow"]
fn a_kiosk_with_a_read_only_root() -> Result<()> {
    let guest = reading(Guest::new(GuestKernel::V6_12), "/srv/table", "").layout(Layout::ReadOnly);
    let mut machine = built(guest, "frozen = true\nsettle_seconds = 3\n")?;
    let said = on_host(
        &machine,
        "$1 --root disk.img install --learn multi-user.target --reorder --with-home",
    )?;
    assert!(said.contains("Laid "), "{said}");
    machine.reload_initramfs()?;
    machine.throttle(SLOW);
    let first = machine.boot(&format!("bootprefetch report; {REPORT}"))?;
    let report: Value = serde_json::from_str(first.output.lines().last().unwrap_or_default())?;
    let plain = machine.boot_with("bootprefetch.mode=record", REPORT)?;
    let measured = &serde_json::from_str::<Value>(&plain.output)?["boots"][0]["settled_ms"];
    println!("{}; measured without prefetch: {measured} ms", report["verdict"]);

    assert_healthy(&first);
    assert!(first.report()?.hit_share() >= 0.95, "{first}");
    assert!(first.output.contains("estimate") && !first.output.contains("bootprefetch compare"));
    assert!(first.reads.requests * 2 < plain.reads.requests);
    assert_eq!(report["verdict"]["estimated"], true);
    Ok(())
}

fn bake_for_arm64(machine: &VirtualMachine, more: &str) -> Result<String> {
    let binary = binary_for(Architecture::Arm64)?;
    let learn = format!("install --learn multi-user.target --binary {}", binary.display());
    on_host(machine, &format!("$1 --root disk.img {learn} {more}"))
}

#[test]
#[ignore = "slow"]
fn an_arm64_card_with_an_mbr() -> Result<()> {
    let mut machine = shipped(Guest::new(GuestKernel::RaspberryPi), "raspberry_pi", 3)?;
    let refusal = on_host(&machine, "! $1 --root disk.img install 2>&1")?;
    assert!(refusal.contains("another kind of processor"), "{refusal}");
    bake_for_arm64(&machine, "")?;
    on_host(&machine, "$1 --root disk.img doctor")?;
    let first = assert_serves_a_clone(&mut machine, SHOW)?;
    assert!(first.output.contains(OPENED_BEFORE_ANY_UNIT));
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_card_whose_kernel_runs_only_on_a_raspberry_pi_boots_on_an_emulated_one() -> Result<()> {
    let drivers = "printf '%s\\n' bcm2835 sdhci-iproc mmc_block ext4 crc32c_generic \\
        >/etc/initramfs-tools/modules; update-initramfs -u";
    let machine =
        shipped(Guest::new(GuestKernel::RaspberryPi).prepare(drivers), "raspberry_pi", 3)?;
    let said = bake_for_arm64(&machine, "--dry-run")?;
    assert!(said.contains("an emulated Raspberry Pi 3") && said.contains("It boots"), "{said}");
    Ok(())
}
