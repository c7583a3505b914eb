//! Kills and power cuts at seeded points of a move, on a sound disk and on one that spoils writes.

use crate::common::{Machine, PAGE, shell};
use crate::fixture::*;
use anyhow::{Result, ensure};
use kit::random;
use slowdisk::WriteFault::{Corrupted, Failed, Lost, Unreadable};
use slowdisk::{DiskModel, Image, SlowDisk, WriteLog};
use std::io::{Read, Write};
use std::process::{Child, Output, Stdio};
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
fn kills(file_system: &str, count: usize) -> usize {
    let mut machine = learned_as(file_system);
    let before = inventory(&machine.path("/"));
    let (mut first, began) = (moving(&machine), Instant::now());
    assert!(first.wait().unwrap().success());
    let mut whole = began.elapsed();
    // xfs frees inodes in the background, and is sure to have done so only once it is unmounted.
    machine.power_cycle();
    let [inodes, _] = usage(&machine);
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
    machine.power_cycle();
    assert_eq!(usage(&machine)[0], inodes, "{file_system}");
    after_a_move
}

/// The writes of a move, while another program forces the journal to commit again and again.
fn logged_move(machine: &mut Machine) -> WriteLog {
    let (log, output) = logged(machine, &["reorder"], |_| {});
    assert!(String::from_utf8_lossy(&output.stdout).contains("moved and checked"), "{output:?}");
    log
}

fn logged(
    machine: &mut Machine,
    command: &[&str],
    spoil: impl FnOnce(&SlowDisk),
) -> (WriteLog, Output) {
    machine.drive.unmount();
    machine.drive.disk =
        SlowDisk::attach(machine.drive.disk.image().fork(), DiskModel::None).unwrap();
    machine.drive.disk.log_writes();
    spoil(&machine.drive.disk);
    machine.power_cycle();
    let done = AtomicBool::new(false);
    let output = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                machine.write("/busy", "x");
                std::fs::File::open(machine.path("/busy")).unwrap().sync_all().unwrap();
            }
        });
        let output = machine.output(command);
        done.store(true, Relaxed);
        output
    });
    machine.drive.unmount();
    (machine.drive.disk.take_writes().unwrap(), output)
}

fn recovers(machine: &Machine, image: Image, before: &str) -> Result<()> {
    let disk = SlowDisk::attach(image, DiskModel::None)?;
    let mount = disk.mount(&machine.path("/"))?;
    ensure!(try_inventory(mount.path())? == before, "a file has changed");
    ensure!(machine.output(&["reorder", "--recover"]).status.success(), "a false alarm");
    ensure!(!machine.path(SPARE).exists(), "the spare copy is left");
    ensure!(machine.output(&["show"]).status.success(), "the plan is lost");
    mount.unmount()?;
    is_clean(disk.device()).map(drop)
}

fn power_cuts(file_system: &str, count: usize) {
    for (seed, done) in (0..).zip((0..count).step_by(CUTS_PER_MOVE)) {
        let mut machine = learned_as(file_system);
        let before = inventory(&machine.path("/"));
        let (log, mut random) = (logged_move(&mut machine), random(seed));
        for _ in 0..CUTS_PER_MOVE.min(count - done) {
            recovers(&machine, log.cut(&mut random).unwrap(), &before).unwrap();
        }
    }
}

/// Spoils the moves of some pages, and often what is then written to put them right. One time in
/// eight it spoils the spare copy or its index instead. Only ext4 writes a page more than once.
fn spoil_some(file_system: &str, disk: &SlowDisk, random: &mut impl FnMut(usize) -> usize) {
    const FAULTS: [slowdisk::WriteFault; 5] = [Corrupted, Corrupted, Lost, Unreadable, Failed];
    let mut fault = |one_in: usize| (random(one_in) == 0).then(|| FAULTS[random(FAULTS.len())]);
    disk.spoil_writes_if(is_spare_index, [fault(16)]);
    let in_the_copy = fault(16);
    for file in (0..FILES).filter(|file| file % 5 == 0) {
        let page = [0, 52, 99][file as usize % 3] * PAGE as usize;
        let first = if file_system == "ext4" { in_the_copy } else { fault(8) };
        let script = [first, fault(2), fault(2), fault(3)];
        disk.spoil_writes_of(&whole(file)[page..][..PAGE as usize], script);
    }
}

/// What became of the accidents on a disk that spoils writes.
#[derive(Debug, Default)]
struct AccidentCounts {
    all: usize,
    left_a_copy: usize,
    /// Without recovery, these would have lost data.
    left_damage: usize,
    /// The run had reported a spoilt write before the accident.
    had_noticed: usize,
    /// The disk spoilt all three writes of a restore, which the next start then tried again.
    needed_two_starts: usize,
}

impl AccidentCounts {
    /// Recovers the mounted system as a boot does, and checks what that leaves.
    fn recover(&mut self, machine: &Machine, before: &str) {
        let now = || try_inventory(&machine.path("/")).ok().map(|now| without_change_times(&now));
        let is_damaged = now().as_deref() != Some(before);
        self.all += 1;
        self.left_a_copy += usize::from(machine.path(SPARE).exists());
        self.had_noticed += usize::from(machine.path(DAMAGE).exists());
        self.left_damage += usize::from(is_damaged);
        let mut output = machine.output(&["reorder", "--recover"]);
        if String::from_utf8_lossy(&output.stderr).contains("the disk spoils each write") {
            self.needed_two_starts += 1;
            output = machine.output(&["reorder", "--recover"]);
        }
        drop_files_from_the_cache(machine);
        assert!(now().as_deref() == Some(before), "harmed: {output:?}");
        assert_eq!(
            shell("ls -A $1 | grep -vx -e busy -e lost+found", machine.path("/")),
            "etc\nfiles\nvar\n"
        );
        assert!(!is_damaged || machine.path(DAMAGE).exists(), "nothing says so: {output:?}");
    }
}

fn kills_on_a_bad_disk(file_system: &str, count: usize, seed: u64) -> AccidentCounts {
    let mut machine = learned_as(file_system);
    let before = without_change_times(&inventory(&machine.path("/")));
    let (mut first, began) = (moving(&machine), Instant::now());
    assert!(first.wait().unwrap().success());
    let (mut span, mut random, mut counts) =
        (began.elapsed(), random(seed), AccidentCounts::default());
    while counts.all < count {
        std::fs::remove_file(machine.path(DAMAGE)).ok();
        machine.drive.disk.stop_spoiling();
        spoil_some(file_system, &machine.drive.disk, &mut random);
        let mut child = moving(&machine);
        std::thread::sleep(span * random(1000) as u32 / 1000);
        child.kill().unwrap();
        let is_killed = child.wait().unwrap().code().is_none();
        span = if is_killed { span + span / 50 } else { span - span / 12 };
        machine.power_cycle();
        let mut too_late = AccidentCounts::default();
        (if is_killed { &mut counts } else { &mut too_late }).recover(&machine, &before);
        machine.drive.unmount();
        is_clean(machine.drive.disk.device()).unwrap();
        machine.power_cycle();
    }
    counts
}

fn power_cuts_on_a_bad_disk(
    file_system: &str,
    count: usize,
    cuts_per_move: usize,
    seed: u64,
) -> AccidentCounts {
    let (mut random, mut counts) = (random(seed), AccidentCounts::default());
    while counts.all < count {
        let mut machine = learned_as(file_system);
        let before = without_change_times(&inventory(&machine.path("/")));
        let (log, _) =
            logged(&mut machine, &["reorder"], |disk| spoil_some(file_system, disk, &mut random));
        for _ in 0..cuts_per_move.min(count - counts.all) {
            let disk = SlowDisk::attach(log.cut(&mut random).unwrap(), DiskModel::None).unwrap();
            spoil_some(file_system, &disk, &mut random);
            let mount = disk.mount(&machine.path("/")).unwrap();
            counts.recover(&machine, &before);
            mount.unmount().unwrap();
            is_clean(disk.device()).unwrap();
        }
    }
    counts
}

#[test]
fn a_few_kills_and_cuts_harm_nothing_on_a_disk_that_spoils_writes() {
    let kills = kills_on_a_bad_disk("ext4", 5, 1);
    let cuts = power_cuts_on_a_bad_disk("ext4", 10, 10, 1);
    assert!(
        kills.left_a_copy + cuts.left_a_copy > 0,
        "none came in mid-move, so this shows nothing"
    );
    for file_system in SHARING {
        assert_eq!(power_cuts_on_a_bad_disk(file_system, 4, 4, 1).left_damage, 0);
    }
}

/// `BOOTPREFETCH_CUTS` sets how many on each file system, of which half are kills, and
/// `BOOTPREFETCH_SEED` which. `BOOTPREFETCH_FILE_SYSTEMS` may name only some.
#[test]
#[ignore = "slow"]
fn many_accidents_harm_nothing_on_a_disk_that_spoils_writes() {
    let (count, seed) = (setting("BOOTPREFETCH_CUTS", 300), setting("BOOTPREFETCH_SEED", 2) as u64);
    for file_system in chosen_file_systems() {
        let kills = kills_on_a_bad_disk(file_system, count / 2, seed);
        let cuts = power_cuts_on_a_bad_disk(file_system, count - count / 2, 10, seed);
        say(&format!(
            "{file_system}: no byte lost and no stray file after kills {kills:?} and cuts {cuts:?}"
        ));
        if file_system == "ext4" {
            let has_shown = kills.left_damage > 0 && cuts.left_damage > 0;
            assert!(has_shown, "none left damage, so this shows nothing");
        } else {
            assert_eq!(kills.left_damage + cuts.left_damage, 0, "a file was spoilt for a while");
            assert!(cuts.had_noticed > 0, "no write was spoilt, so this shows nothing");
        }
    }
}

#[test]
fn a_few_kills_harm_nothing() {
    for (file_system, count) in FILE_SYSTEMS.into_iter().zip([12, 6, 6]) {
        assert!(kills(file_system, count) > 0, "no kill came after a move, so this shows nothing");
    }
}

#[test]
fn a_few_power_cuts_harm_nothing() {
    for (file_system, count) in FILE_SYSTEMS.into_iter().zip([15, 8, 8]) {
        power_cuts(file_system, count);
    }
}

/// `BOOTPREFETCH_CUTS` and `BOOTPREFETCH_FILE_SYSTEMS` work as above.
#[test]
#[ignore = "slow"]
fn many_cuts_harm_nothing() {
    let cuts = setting("BOOTPREFETCH_CUTS", 400);
    for file_system in chosen_file_systems() {
        let (killed, in_mid_move) = (cuts / 2, kills(file_system, cuts / 2));
        power_cuts(file_system, cuts - killed);
        say(&format!(
            "{file_system}: no byte lost and a clean check after each of {killed} kills \
             ({in_mid_move} after blocks had moved) and {} power cuts",
            cuts - killed,
        ));
    }
}

fn setting(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

fn chosen_file_systems() -> impl Iterator<Item = &'static str> {
    let chosen = std::env::var("BOOTPREFETCH_FILE_SYSTEMS").unwrap_or(FILE_SYSTEMS.join(","));
    assert!(chosen.split(',').all(|name| FILE_SYSTEMS.contains(&name)), "{chosen}");
    FILE_SYSTEMS.into_iter().filter(move |name| chosen.contains(name))
}

/// Writes past the harness, which would hide it.
#[expect(clippy::explicit_write, reason = "`eprintln!` would be captured")]
fn say(line: &str) {
    writeln!(std::io::stderr(), "{line}").unwrap();
}

#[test]
fn a_power_cut_during_a_recovery_loses_nothing() {
    let mut machine = learned();
    spoil(&machine, 3, &[Some(Corrupted)]);
    kill_before_the_check(&mut machine);
    let spoil_twice =
        |disk: &SlowDisk| disk.spoil_writes_of(&whole(3)[..PAGE as usize], [Some(Corrupted); 2]);
    let (log, mut random) =
        (logged(&mut machine, &["reorder", "--recover"], spoil_twice).0, random(4));
    for _ in 0..8 {
        let disk = SlowDisk::attach(log.cut(&mut random).unwrap(), DiskModel::None).unwrap();
        let mount = disk.mount(&machine.path("/")).unwrap();
        let output = machine.output(&["reorder", "--recover"]);
        // A cut just after our own write leaves a file that anyone may have changed.
        let is_kept = String::from_utf8_lossy(&output.stderr).contains("has older ones: 0+4096@");
        assert_eq!(machine.path(SPARE).exists(), is_kept, "{output:?}");
        assert!(is_kept || std::fs::read(machine.path(name(3))).unwrap() == whole(3), "{output:?}");
        mount.unmount().unwrap();
    }
}

#[test]
fn the_power_cuts_do_harm_on_a_disk_that_ignores_flushes() {
    let mut machine = learned();
    let before = inventory(&machine.path("/"));
    let (log, mut random) = (logged_move(&mut machine).without_flushes(), random(3));
    assert!((0..30).any(|_| recovers(&machine, log.cut(&mut random).unwrap(), &before).is_err()));
}
