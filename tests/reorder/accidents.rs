//! Kills, power cuts and a disk that loses data, at seeded points of a move.

use crate::common::{Machine, shell};
use crate::fixture::*;
use anyhow::{Result, ensure};
use kit::random;
use slowdisk::{DiskModel, Image, SlowDisk, WriteLog};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

fn kills(count: usize) {
    let mut machine = learned();
    let before = inventory(&machine.path("/"));
    let began = Instant::now();
    reorder(&machine, &[]);
    let (whole, [inodes, _]) = (began.elapsed(), usage(&machine));
    let (mut random, mut killed) = (random(2), 0);
    while killed < count {
        std::fs::remove_file(machine.path("/var/lib/bootprefetch/regions")).ok();
        let mut command = machine.command(&["reorder", "--force"]);
        let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        std::thread::sleep(whole * random(1000) as u32 / 1000);
        child.kill().unwrap();
        killed += usize::from(child.wait().unwrap().code().is_none());
        machine.drive.unmount();
        is_clean(machine.drive.disk.device()).unwrap();
        machine.power_cycle();
        assert_eq!(inventory(&machine.path("/")), before);
    }
    reorder(&machine, &["--force"]);
    shell("rm -f $1/.*.new", machine.path("/var/lib/bootprefetch"));
    assert_eq!(usage(&machine)[0], inodes);
}

/// The writes of a move, while another program forces the journal to commit again and again.
fn logged_move(machine: &mut Machine) -> WriteLog {
    machine.drive.unmount();
    machine.drive.disk =
        SlowDisk::attach(machine.drive.disk.image().fork(), DiskModel::None).unwrap();
    machine.drive.disk.log_writes();
    machine.power_cycle();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                machine.write("/busy", "x");
                std::fs::File::open(machine.path("/busy")).unwrap().sync_all().unwrap();
            }
        });
        let output = machine.output(&["reorder"]);
        done.store(true, Relaxed);
        assert!(
            String::from_utf8_lossy(&output.stdout).contains("moved and checked"),
            "{output:?}"
        );
    });
    machine.drive.unmount();
    machine.drive.disk.take_writes().unwrap()
}

fn recovers(machine: &Machine, image: Image, before: &str) -> Result<()> {
    let disk = SlowDisk::attach(image, DiskModel::None)?;
    let mount = disk.mount(&machine.path("/"))?;
    ensure!(try_inventory(mount.path())? == before, "a file has changed");
    ensure!(machine.output(&["show"]).status.success(), "the plan is lost");
    mount.unmount()?;
    is_clean(disk.device()).map(drop)
}

fn power_cuts(moves: u64, cuts_in_each: usize) {
    for seed in 0..moves {
        let mut machine = learned();
        let before = inventory(&machine.path("/"));
        let (log, mut random) = (logged_move(&mut machine), random(seed));
        for _ in 0..cuts_in_each {
            recovers(&machine, log.cut(&mut random).unwrap(), &before).unwrap();
        }
    }
}

#[test]
fn a_few_kills_harm_nothing() {
    kills(12);
}

#[test]
fn a_few_power_cuts_harm_nothing() {
    power_cuts(1, 15);
}

#[test]
#[ignore = "slow"]
fn two_hundred_kills_harm_nothing() {
    kills(200);
}

#[test]
#[ignore = "slow"]
fn a_hundred_power_cuts_harm_nothing() {
    power_cuts(4, 25);
}

#[test]
fn the_power_cuts_do_harm_on_a_disk_that_ignores_flushes() {
    let mut machine = learned();
    let before = inventory(&machine.path("/"));
    let (log, mut random) = (logged_move(&mut machine).without_flushes(), random(3));
    assert!((0..30).any(|_| recovers(&machine, log.cut(&mut random).unwrap(), &before).is_err()));
}

#[test]
fn it_stops_when_a_moved_page_reads_differently_from_the_disk() {
    let machine = learned();
    machine.drive.disk.lose_writes_of(&contents(&name(3), 4096));
    let message = machine.refusal(&["reorder"]);
    assert!(message.contains(&format!("{} reads differently", name(3))), "{message}");
}
