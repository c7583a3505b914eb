//! Kills and power cuts at seeded points of a move.

use crate::common::{Machine, shell};
use crate::fixture::*;
use anyhow::{Result, ensure};
use kit::random;
use slowdisk::{DiskModel, Image, SlowDisk, WriteLog};
use std::io::{Read, Write};
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

const CUTS_PER_MOVE: usize = 50;

/// Returns when the reorder has begun its first batch.
fn moving(machine: &Machine) -> Child {
    std::fs::remove_file(machine.path("/var/lib/bootprefetch/regions")).ok();
    let mut command = machine.command(&["reorder", "--force"]);
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    child.stderr.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    child
}

/// Returns how many of the kills came after some block had moved.
fn kills(count: usize) -> usize {
    let mut machine = learned();
    let before = inventory(&machine.path("/"));
    let (mut first, began) = (moving(&machine), Instant::now());
    assert!(first.wait().unwrap().success());
    let (mut whole, [inodes, _]) = (began.elapsed(), usage(&machine));
    let blocks = |machine: &Machine| shell("filefrag -e $1/*/*", machine.path("/files"));
    let (mut random, mut killed, mut after_a_move) = (random(2), 0, 0);
    while killed < count {
        let (was, mut child) = (blocks(&machine), moving(&machine));
        std::thread::sleep(whole * random(1000) as u32 / 1000);
        child.kill().unwrap();
        if child.wait().unwrap().code().is_none() {
            killed += 1;
            after_a_move += usize::from(blocks(&machine) != was);
            whole += whole / 50;
        } else {
            // The span follows the machine's load, so that about one kill in ten comes too late.
            whole -= whole / 6;
        }
        machine.drive.unmount();
        is_clean(machine.drive.disk.device()).unwrap();
        machine.power_cycle();
        assert_eq!(inventory(&machine.path("/")), before);
    }
    reorder(&machine, &["--force"]);
    shell("rm -f $1/.*.new", machine.path("/var/lib/bootprefetch"));
    assert_eq!(usage(&machine)[0], inodes);
    after_a_move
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

fn power_cuts(count: usize) {
    for (seed, done) in (0..).zip((0..count).step_by(CUTS_PER_MOVE)) {
        let mut machine = learned();
        let before = inventory(&machine.path("/"));
        let (log, mut random) = (logged_move(&mut machine), random(seed));
        for _ in 0..CUTS_PER_MOVE.min(count - done) {
            recovers(&machine, log.cut(&mut random).unwrap(), &before).unwrap();
        }
    }
}

#[test]
fn a_few_kills_harm_nothing() {
    assert!(kills(12) > 0, "no kill came after a move, so this shows nothing");
}

#[test]
fn a_few_power_cuts_harm_nothing() {
    power_cuts(15);
}

/// `BOOTPREFETCH_CUTS` sets how many, of which half are kills.
#[test]
#[ignore = "slow"]
fn many_cuts_harm_nothing() {
    let cuts = std::env::var("BOOTPREFETCH_CUTS").map_or(400, |cuts| cuts.parse().unwrap());
    let began = Instant::now();
    let (killed, in_mid_move) = (cuts / 2, kills(cuts / 2));
    let killing = began.elapsed();
    power_cuts(cuts - killed);
    // Past the harness, which would hide it.
    let said = format!(
        "{cuts} cuts, with no byte lost and e2fsck clean after each: {killed} kills \
         ({in_mid_move} after blocks had moved) in {killing:.1?}, {} power cuts in {:.1?}\n",
        cuts - killed,
        began.elapsed() - killing
    );
    std::io::stderr().write_all(said.as_bytes()).unwrap();
}

#[test]
fn the_power_cuts_do_harm_on_a_disk_that_ignores_flushes() {
    let mut machine = learned();
    let before = inventory(&machine.path("/"));
    let (log, mut random) = (logged_move(&mut machine).without_flushes(), random(3));
    assert!((0..30).any(|_| recovers(&machine, log.cut(&mut random).unwrap(), &before).is_err()));
}
